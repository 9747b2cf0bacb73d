package xdp

import (
	"encoding/binary"
	"fmt"
	"math"
	"math/bits"
	"math/rand/v2"
	"net/netip"
	"slices"

	"github.com/cilium/ebpf"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/exposure"
)

// This file lays a filter out as one array, which forward.c describes.

// Rules is a filter, and a number other than 0 for each domain that it names.
type Rules struct {
	Filter *exposure.Filter
	// Domains is by folded name, and changes only with Filter.
	Domains map[addressing.Domain]uint32
}

type cell struct {
	High, Low uint64
	Next      span
}

const (
	// admit is the count of a span that leaves nothing to check.
	admit = math.MaxUint32
	// maxCells is as many as the program can bisect.
	maxCells = 1 << 24
)

func cellAt(addr netip.Addr, next span) cell {
	b := addr.As16()
	return cell{binary.BigEndian.Uint64(b[:]), binary.BigEndian.Uint64(b[8:]), next}
}

type cells []cell

func (c *cells) grow(count int) span {
	*c = append(*c, make(cells, count)...)
	return span{uint32(len(*c) - count), uint32(count)}
}

// cells keeps each host's together, so that a packet touches few lines of the cache.
func (r Rules) cells() (c cells) {
	c.grow(1)
	// Customers choose their blocks, so the hash has a key.
	root := cell{rand.Uint64() | 1, rand.Uint64() | 1, c.grow(1 << bits.Len(uint(len(r.Filter.Hosts))))}
	buckets := make([][]exposure.Host, root.Next.Count)
	for _, h := range r.Filter.Hosts {
		key := cellAt(h.Block.Addr(), span{})
		hash := (key.High^key.High>>32)*root.High + (key.Low^key.Low>>32)*root.Low
		at := hash >> 32 * uint64(root.Next.Count) >> 32
		buckets[at] = append(buckets[at], h)
	}
	c[0] = root
	placed := map[*exposure.Admission]span{}
	for at, hosts := range buckets {
		blocks := c.grow(len(hosts))
		c[1+at].Next = blocks
		for i, h := range hosts {
			ports := c.grow(len(h.Open))
			c[int(blocks.First)+i] = cellAt(h.Block.Addr(), ports)
			for j, s := range h.Open {
				sources, known := placed[s.Value]
				if !known {
					sources = c.admission(s.Value, r.Domains)
					placed[s.Value] = sources
				}
				c[int(ports.First)+j] = cell{uint64(s.Protocol)<<16 | uint64(s.First), uint64(s.Protocol)<<16 | uint64(s.Last), sources}
			}
		}
	}
	return c
}

func (c *cells) admission(a *exposure.Admission, domains map[addressing.Domain]uint32) span {
	then := span{Count: admit}
	if a.Neighbours != nil {
		var numbers []uint32
		for _, name := range a.Neighbours {
			numbers = append(numbers, domains[name.Fold()])
		}
		slices.Sort(numbers)
		then = c.grow(len(numbers))
		for i, number := range numbers {
			(*c)[int(then.First)+i].Low = uint64(number)
		}
	}
	if a.Sources.All() && a.Neighbours == nil {
		return then
	}
	first := len(*c)
	for _, r := range a.Sources.Ranges() {
		if *c = append(*c, cellAt(r.First, then)); r.Last.Next().IsValid() {
			*c = append(*c, cellAt(r.Last.Next(), span{}))
		}
	}
	return span{uint32(first), uint32(len(*c) - first)}
}

// setRules swaps the whole array. While there is none, packets that need one go to the kernel.
func (p *program) setRules(r Rules) (err error) {
	if r.Filter == p.filter {
		return nil
	} else if r.Filter != nil {
		if err = p.install(r.cells()); err == nil {
			p.filter = r.Filter
			return nil
		}
		err = fmt.Errorf("loading the hosts' rules: %w", err)
	}
	p.filter, _ = nil, p.Maps["rules"].Delete(uint32(0)) // which fails only if there is none
	return err
}

func (p *program) install(c cells) error {
	if len(c) > maxCells {
		return fmt.Errorf("they take %d entries, and at most %d fit", len(c), maxCells)
	}
	spec := p.cellSpec.Copy()
	spec.MaxEntries = uint32(len(c))
	array, err := ebpf.NewMap(spec)
	if err != nil {
		return err
	}
	defer array.Close()
	keys := make([]uint32, len(c))
	for i := range keys {
		keys[i] = uint32(i)
	}
	if _, err := array.BatchUpdate(keys, []cell(c), nil); err != nil {
		return err
	}
	return p.Maps["rules"].Put(uint32(0), array)
}
