// Package xdp forwards in the network card's driver, ahead of the kernel's stack. It
// never drops a packet: what it cannot forward goes to the kernel.
package xdp

import (
	"bytes"
	_ "embed"
	"errors"
	"fmt"
	"net/netip"

	"github.com/cilium/ebpf"
)

//go:embed forward.o
var object []byte

const programName = "nira_forward"

// program is one loading of the object.
type program struct {
	*ebpf.Collection
	id       ebpf.ProgramID
	branches mirror[prefix, place]
	leaves   mirror[[16]byte, place]
	links    mirror[uint32, link]
	ports    mirror[uint32, port]
	sources  mirror[source, uint8]
}

// load goes on counting in an earlier program's meters, unless those are nil.
func load(meters *ebpf.Map) (*program, error) {
	spec, err := ebpf.LoadCollectionSpecFromReader(bytes.NewReader(object))
	if err != nil {
		return nil, err
	}
	var options ebpf.CollectionOptions
	if meters != nil {
		options.MapReplacements = map[string]*ebpf.Map{"meters": meters}
	}
	c, err := ebpf.NewCollectionWithOptions(spec, options)
	if err != nil {
		return nil, fmt.Errorf("the kernel does not load the program, which takes CAP_BPF and Linux 6.3: %w", err)
	}
	p := &program{Collection: c}
	p.branches.Map, p.leaves.Map, p.links.Map, p.ports.Map, p.sources.Map = c.Maps["branches"], c.Maps["leaves"], c.Maps["links"], c.Maps["ports"], c.Maps["sources"]
	info, err := c.Programs[programName].Info()
	if err != nil {
		c.Close()
		return nil, err
	}
	p.id, _ = info.ID()
	return p, nil
}

// setPlaces adds before it removes. In between, a packet that finds too little goes to the kernel.
func (p *program) setPlaces(places []Place) error {
	branches, leaves := split(places)
	if err := p.leaves.add(leaves); err != nil {
		return err
	} else if err := p.branches.add(branches); err != nil {
		return err
	}
	return errors.Join(p.branches.prune(branches), p.leaves.prune(leaves))
}

// inspect reports whether a program is one of ours, and returns its meters.
func inspect(id ebpf.ProgramID) (meters *ebpf.Map, ours bool) {
	found, err := ebpf.NewProgramFromID(id)
	if err != nil {
		return nil, false
	}
	defer found.Close()
	info, err := found.Info()
	if err != nil || info.Name != programName {
		return nil, false
	}
	ids, _ := info.MapIDs()
	for _, id := range ids {
		if m, err := ebpf.NewMapFromID(id); err == nil && m.Type() == ebpf.PerCPUHash {
			return m, true
		} else if err == nil {
			_ = m.Close()
		}
	}
	return nil, true
}

// meters is the counts of customers' traffic.
type meters struct {
	*ebpf.Map
	keys map[uint64]bool // nil until they are listed
}

// each sums the processors' counts.
func (m *meters) each(f func(key uint64, total Traffic)) error {
	var key uint64
	var counts []Traffic
	entries := m.Iterate()
	for entries.Next(&key, &counts) {
		var total Traffic
		for _, count := range counts {
			for i := range total {
				total[i].Packets, total[i].Bytes = total[i].Packets+count[i].Packets, total[i].Bytes+count[i].Bytes
			}
		}
		f(key, total)
	}
	return entries.Err()
}

func (m *meters) set(places []Place) (err error) {
	if m.keys == nil {
		m.keys = map[uint64]bool{}
		err = m.each(func(key uint64, _ Traffic) { m.keys[key] = true })
	}
	wanted := make(map[uint64]bool, len(m.keys))
	for _, p := range places {
		if key := meterKey(p.Meter); key != 0 && err == nil && !wanted[key] {
			if wanted[key] = true; !m.keys[key] {
				err = put(m.Map, key, make([]Traffic, ebpf.MustPossibleCPU()))
			}
		}
	}
	for key := range m.keys {
		if !wanted[key] && err == nil {
			err = m.Delete(key)
		}
	}
	if m.keys = wanted; err != nil {
		m.keys = nil
		return fmt.Errorf("making the meters, of which there may be %d: %w", m.MaxEntries(), err)
	}
	return nil
}

func (m *meters) read(prefixes []netip.Prefix) (map[netip.Prefix]Traffic, error) {
	byKey, counts := make(map[uint64]netip.Prefix, len(prefixes)), map[netip.Prefix]Traffic{}
	for _, p := range prefixes {
		byKey[meterKey(p)] = p
	}
	return counts, m.each(func(key uint64, total Traffic) {
		if p, ok := byKey[key]; ok {
			counts[p] = total
		}
	})
}
