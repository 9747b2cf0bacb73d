//go:build linux

package forwarder

import (
	"encoding/binary"
	"maps"
	"net/netip"
	"slices"

	"github.com/google/nftables"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/exposure"
	"github.com/nira/nira/internal/kernel/nft"
)

// This file translates a filter into sets. They say nothing of links, so no failure touches them.

const (
	guardedSet  = "guarded"  // block
	openSet     = "open"     // block, protocol and ports that anyone may reach
	limitedSet  = "limited"  // the same, to the number of an admission that has no neighbours
	confinedSet = "confined" // the same, to the number of one that has
	sourceSet   = "admitted" // number, sources
	regionSet   = "regions"  // number, neighbour
)

// ownHosts stands where a neighbour's number would.
const ownHosts = 0

// admissions is a filter's sets, and is never modified.
type admissions struct {
	filter *exposure.Filter
	sets   []nft.Set
	// numbered is by content, so that an admission keeps its number from one filter to the next.
	numbered map[string]numbered
	// neighbours numbers the domains of regions, by folded name.
	neighbours map[addressing.Domain]uint32
	last       uint32
}

type numbered struct {
	*exposure.Admission
	number []byte
}

func words(n int) nftables.SetDatatype { return keyType(32 * n) }

// next returns the sets of the filter that follows.
func (old admissions) next(f *exposure.Filter) admissions {
	if f == old.filter {
		return old
	}
	a := admissions{filter: f, numbered: map[string]numbered{}, neighbours: map[addressing.Domain]uint32{}, last: old.last}
	services := nftables.MustConcatSetType(nftables.TypeIP6Addr, nftables.TypeInetProto, nftables.TypeInetService)
	guarded, open := nft.Set{Name: guardedSet, Type: nftables.TypeIP6Addr}, nft.Set{Name: openSet, Type: services, Ranged: true}
	limited := nft.Set{Name: limitedSet, Type: services, Value: nftables.TypeMark, Ranged: true}
	confined := nft.Set{Name: confinedSet, Type: services, Value: nftables.TypeMark, Ranged: true}
	numbers := map[*exposure.Admission][]byte{}
	for _, host := range hostsOf(f) {
		guarded.Put(nil, host.Block.Addr().AsSlice())
		for _, s := range host.Open {
			set := &limited
			if s.Value.Neighbours != nil {
				set = &confined
			} else if s.Value.Sources.All() {
				set = &open
			}
			if set != &open && numbers[s.Value] == nil {
				numbers[s.Value] = a.number(s.Value, old)
			}
			set.PutRange(numbers[s.Value], portKey(host.Block, s.Protocol, s.First), after(portKey(host.Block, s.Protocol, s.Last)))
		}
	}
	// A packet may find its number just before a change, and look that up just after. So the old ones stay for one more.
	both := map[string]numbered{}
	maps.Copy(both, old.numbered)
	maps.Copy(both, a.numbered)
	sources, regions := nft.Set{Name: sourceSet, Type: nftables.MustConcatSetType(nftables.TypeMark, nftables.TypeIP6Addr), Ranged: true}, nft.Set{Name: regionSet, Type: words(2)}
	for _, n := range both {
		for _, r := range n.Sources.Ranges() {
			sources.PutRange(nil, slices.Concat(n.number, r.First.AsSlice()), after(slices.Concat(n.number, r.Last.AsSlice())))
		}
		if n.Neighbours != nil {
			regions.Put(nil, n.number, nft.Number(ownHosts))
		}
		for _, name := range n.Neighbours {
			if name = name.Fold(); old.neighbours[name] != 0 {
				a.neighbours[name] = old.neighbours[name]
			} else if a.neighbours[name] == 0 {
				a.neighbours[name] = a.fresh()
			}
			regions.Put(nil, n.number, nft.Number(int(a.neighbours[name])))
		}
	}
	a.sets = []nft.Set{guarded, open, limited, confined, sources, regions}
	return a
}

func hostsOf(f *exposure.Filter) []exposure.Host {
	if f == nil {
		return nil
	}
	return f.Hosts
}

func (a *admissions) number(admission *exposure.Admission, old admissions) []byte {
	content := binary.AppendUvarint(nil, uint64(len(admission.Sources)))
	for _, p := range admission.Sources {
		content, _ = p.AppendBinary(content) // which cannot fail
	}
	if admission.Neighbours != nil {
		content = append(content, 0)
	}
	for _, name := range admission.Neighbours {
		content = append(append(content, name...), 0)
	}
	n, known := a.numbered[string(content)]
	if known {
		return n.number
	} else if n, known = old.numbered[string(content)]; !known {
		n = numbered{admission, binary.BigEndian.AppendUint32(nil, a.fresh())}
	}
	a.numbered[string(content)] = n
	return n.number
}

func (a *admissions) fresh() uint32 {
	a.last++
	return a.last
}

func portKey(block netip.Prefix, protocol uint8, port uint16) []byte {
	address := block.Addr().As16()
	return append(address[:], protocol, 0, 0, 0, byte(port>>8), byte(port), 0, 0)
}

// after turns a key into the one that follows it.
func after(key []byte) []byte {
	for i := len(key) - 1; i >= 0; i-- {
		if key[i]++; key[i] != 0 {
			break
		}
	}
	return key
}
