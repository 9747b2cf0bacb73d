package xdp

import (
	"encoding/binary"
	"fmt"
	"math/bits"
	"net/netip"

	"github.com/cilium/ebpf"
)

// This file is the counts of customers' traffic. They are rows of one array, which outlives the
// daemon. The first row says which prefix has each number, and its first cell how many have been
// used. Each further row is a lane, which has the counts of some of the processors.

const (
	maxMeters = 1 << 18
	cellSize  = 32
)

// lanes is a power of two. Each takes 8 MB of the kernel's memory.
func lanes() int { return min(8, 1<<bits.Len(uint(ebpf.MustPossibleCPU()-1))) }

func meterEntries() uint32 { return uint32((1 + lanes()) * maxMeters) }

// Traffic is what a customer's prefix has sent, and then received.
type Traffic [2]struct{ Packets, Bytes uint64 }

type meters struct {
	*ebpf.Map
	cells   *ebpf.Memory // nil until the array is read
	numbers map[netip.Prefix]uint32
	free    []uint32
	used    uint32
}

func (m *meters) get(row int, number uint32) (cell [cellSize]byte) {
	_, _ = m.cells.ReadAt(cell[:], int64(row*maxMeters+int(number))*cellSize) // which is in range
	return cell
}

func (m *meters) set(row int, number uint32, content []byte) {
	var cell [cellSize]byte
	copy(cell[:], content)
	_, _ = m.cells.WriteAt(cell[:], int64(row*maxMeters+int(number))*cellSize) // likewise
}

func (m *meters) open() (err error) {
	if m.cells != nil {
		return nil
	} else if m.cells, err = m.Memory(); err != nil {
		return fmt.Errorf("reading the meters: %w", err)
	}
	first := m.get(0, 0)
	m.numbers, m.used = map[netip.Prefix]uint32{}, binary.NativeEndian.Uint32(first[:])
	for number := m.used; number > 0; number-- {
		if owner := m.get(0, number); owner[16] == 0 {
			m.free = append(m.free, number)
		} else {
			m.numbers[netip.PrefixFrom(netip.AddrFrom16([16]byte(owner[:])), int(owner[16]))] = number
		}
	}
	return nil
}

// add gives each place's meter a number, if it has none.
func (m *meters) add(places []Place) error {
	if err := m.open(); err != nil {
		return err
	}
	for _, p := range places {
		switch {
		case !p.Meter.IsValid() || m.numbers[p.Meter] != 0:
			continue
		case len(m.free) == 0 && m.used == maxMeters-1:
			return fmt.Errorf("it counts for at most %d prefixes of customers", m.used)
		case len(m.free) == 0:
			m.used++
			m.set(0, 0, binary.NativeEndian.AppendUint32(nil, m.used))
			m.free = append(m.free, m.used)
		}
		number := m.free[len(m.free)-1]
		for lane := range lanes() {
			m.set(1+lane, number, nil)
		}
		m.set(0, number, append(p.Meter.Addr().AsSlice(), byte(p.Meter.Bits())))
		m.numbers[p.Meter], m.free = number, m.free[:len(m.free)-1]
	}
	return nil
}

// prune frees the numbers that no place has.
func (m *meters) prune(places []Place) {
	wanted := make([]bool, m.used+1)
	for _, p := range places {
		wanted[m.numbers[p.Meter]] = true
	}
	for prefix, number := range m.numbers {
		if !wanted[number] {
			m.set(0, number, nil)
			delete(m.numbers, prefix)
			m.free = append(m.free, number)
		}
	}
}

func (m *meters) read(prefixes []netip.Prefix) (map[netip.Prefix]Traffic, error) {
	err, counts := m.open(), map[netip.Prefix]Traffic{}
	for _, p := range prefixes {
		for lane := 0; m.numbers[p] != 0 && lane < lanes(); lane++ {
			cell, total := m.get(1+lane, m.numbers[p]), counts[p]
			for i := range total {
				total[i].Packets += binary.NativeEndian.Uint64(cell[16*i:])
				total[i].Bytes += binary.NativeEndian.Uint64(cell[16*i+8:])
			}
			counts[p] = total
		}
	}
	return counts, err
}
