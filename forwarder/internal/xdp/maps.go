package xdp

import (
	"errors"
	"fmt"
	"hash/fnv"
	"net/netip"
	"time"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// This file is the program's maps, laid out as forward.c has them.

// Hop is one of these, or else a neighbour's number.
type Hop uint16

// The hops. Kernel is any that is not to a working neighbour.
const (
	NoMatch Hop = iota
	Kernel
	Bridge
	Routing
	FirstNeighbour
)

// Place is what the tables say of each address whose longest match is Prefix.
type Place struct {
	Prefix                            netip.Prefix
	Downhill, Uphill, Bridge, Routing Hop
	// Meter is the customer's prefix under which its traffic is counted, if there is one.
	Meter netip.Prefix
}

type place struct {
	Meter                             uint64
	Downhill, Uphill, Bridge, Routing Hop
	Bits, LeafBits                    uint8
	_                                 [6]byte
}

type prefix struct {
	Bits    uint32
	Address [16]byte
}

type source struct {
	Bits, Neighbour uint32
	Address         [16]byte
}

// The flags of a link.
const (
	checked = 1 << iota
	core
	transit
	veth
)

type link struct {
	Neighbour Hop
	Flags     uint16
	Own       [6]byte
	_         [6]byte
}

type port struct {
	Index, MTU uint32
	To, From   [6]byte
	_          uint32
}

// Traffic is what a customer's prefix has sent, and then received.
type Traffic [2]struct{ Packets, Bytes uint64 }

// meterKey is the same in every run, since the counts outlive the daemon.
func meterKey(p netip.Prefix) uint64 {
	if !p.IsValid() {
		return 0
	}
	hash, addr := fnv.New64a(), p.Addr().As16()
	_, _ = hash.Write(append(addr[:], byte(p.Bits()))) // cannot fail
	return hash.Sum64()
}

// split divides places between the trie and the hash table. They are in order, and the
// first is ::/0. Of a branch's children that have none, those of the commonest length are leaves.
func split(places []Place) (branches map[prefix]place, leaves map[[16]byte]place) {
	parents, lengths, stack := make([]int, len(places)), map[[2]int]int{}, []int{0}
	childless := func(i int) bool { return i+1 == len(places) || !places[i].Prefix.Contains(places[i+1].Prefix.Addr()) }
	leafBits := make([]int, len(places))
	for i := 1; i < len(places); i++ {
		for !places[stack[len(stack)-1]].Prefix.Contains(places[i].Prefix.Addr()) {
			stack = stack[:len(stack)-1]
		}
		parent, bits := stack[len(stack)-1], places[i].Prefix.Bits()
		if parents[i], stack = parent, append(stack, i); childless(i) {
			if lengths[[2]int{parent, bits}]++; lengths[[2]int{parent, bits}] > lengths[[2]int{parent, leafBits[parent]}] {
				leafBits[parent] = bits
			}
		}
	}
	branches, leaves = map[prefix]place{}, make(map[[16]byte]place, len(places))
	for i, p := range places {
		value := place{Meter: meterKey(p.Meter), Downhill: p.Downhill, Uphill: p.Uphill, Bridge: p.Bridge, Routing: p.Routing, Bits: uint8(p.Prefix.Bits()), LeafBits: uint8(leafBits[i])}
		if i > 0 && childless(i) && p.Prefix.Bits() == leafBits[parents[i]] {
			leaves[p.Prefix.Addr().As16()] = value
		} else {
			branches[prefix{uint32(p.Prefix.Bits()), p.Prefix.Addr().As16()}] = value
		}
	}
	return branches, leaves
}

// put waits for the kernel's store of elements, which thousands in a row can empty for a moment.
func put(m *ebpf.Map, key, value any) error {
	err := m.Put(key, value)
	for tries := 0; errors.Is(err, unix.ENOMEM) && tries < 100; tries++ {
		time.Sleep(time.Millisecond)
		err = m.Put(key, value)
	}
	return err
}

// mirror is a map, and what it has been given.
type mirror[K, V comparable] struct {
	*ebpf.Map
	has map[K]V
}

func (m *mirror[K, V]) put(key K, value V) error {
	if old, ok := m.has[key]; ok && old == value {
		return nil
	} else if err := put(m.Map, key, value); err != nil {
		return fmt.Errorf("filling a table, of up to %d entries: %w", m.MaxEntries(), err)
	} else if m.has == nil {
		m.has = map[K]V{}
	}
	m.has[key] = value
	return nil
}

func (m *mirror[K, V]) add(want map[K]V) error {
	for key, value := range want {
		if err := m.put(key, value); err != nil {
			return err
		}
	}
	return nil
}

func (m *mirror[K, V]) prune(want map[K]V) (err error) {
	for key := range m.has {
		if _, kept := want[key]; kept {
			continue
		} else if m.Type() == ebpf.Array {
			err = errors.Join(err, m.Put(key, *new(V)))
		} else {
			err = errors.Join(err, m.Delete(key))
		}
		delete(m.has, key)
	}
	return err
}
