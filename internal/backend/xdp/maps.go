package xdp

import (
	"errors"
	"fmt"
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
	Meter                             uint32
	Downhill, Uphill, Bridge, Routing Hop
	Bits, LeafBits                    uint8
	_                                 uint16
	Slots                             span
}

// span is a part of the array of slots, or of cells.
type span struct{ First, Count uint32 }

type slot struct {
	Meter    uint32
	Downhill Hop
	_        uint16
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
	sharedLanes
	judged
)

type link struct {
	Neighbour Hop
	Flags     uint16
	Own       [6]byte
	LaneMask  uint16
	Domain    uint32 // as Rules numbers it, or 0
}

type port struct {
	Index, MTU uint32
	To, From   [6]byte
	_          uint32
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
