// Package xdp forwards in the network card's driver, ahead of the kernel's stack. It drops
// only what hosts' rules refuse: all else that it cannot forward goes to the kernel.
package xdp

import (
	"bytes"
	_ "embed"
	"errors"
	"fmt"
	"net/netip"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/nira/nira/internal/exposure"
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
	slots    mirror[uint32, slot]
	links    mirror[uint32, link]
	ports    mirror[uint32, port]
	sources  mirror[source, uint8]
	cellSpec *ebpf.MapSpec
	filter   *exposure.Filter // the one that is loaded
}

// load goes on counting in an earlier program's meters, unless those are nil.
func load(meters *ebpf.Map) (*program, error) {
	spec, err := ebpf.LoadCollectionSpecFromReader(bytes.NewReader(object))
	if err != nil {
		return nil, err
	}
	spec.Maps["meters"].MaxEntries = meterEntries()
	var options ebpf.CollectionOptions
	if meters != nil {
		options.MapReplacements = map[string]*ebpf.Map{"meters": meters}
	}
	c, err := ebpf.NewCollectionWithOptions(spec, options)
	if err != nil {
		return nil, fmt.Errorf("the kernel does not load the program, which takes CAP_BPF and Linux 6.3: %w", err)
	}
	p := &program{Collection: c, cellSpec: spec.Maps["rules"].InnerMap}
	p.branches.Map, p.leaves.Map, p.slots.Map = c.Maps["branches"], c.Maps["leaves"], c.Maps["slots"]
	p.links.Map, p.ports.Map, p.sources.Map = c.Maps["links"], c.Maps["ports"], c.Maps["sources"]
	info, err := c.Programs[programName].Info()
	if err != nil {
		c.Close()
		return nil, err
	}
	p.id, _ = info.ID()
	return p, nil
}

// setPlaces adds before it removes. In between, a packet that finds too little goes to the kernel.
func (p *program) setPlaces(places []Place, meters map[netip.Prefix]uint32) error {
	l := lay(places, meters, p.branches.has, p.slots.MaxEntries())
	if err := errors.Join(p.leaves.add(l.leaves), p.slots.add(l.slots)); err != nil {
		return err
	} else if err := p.branches.add(l.branches); err != nil {
		return err
	}
	return errors.Join(p.branches.prune(l.branches), p.leaves.prune(l.leaves), p.slots.prune(l.slots))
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
		if m, err := ebpf.NewMapFromID(id); err == nil && m.MaxEntries() == meterEntries() && m.Flags()&unix.BPF_F_MMAPABLE != 0 {
			return m, true
		} else if err == nil {
			_ = m.Close()
		}
	}
	return nil, true
}
