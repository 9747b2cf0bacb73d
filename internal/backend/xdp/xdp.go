package xdp

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"sync"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/kernel"
)

// Neighbour is an adjacent domain.
type Neighbour struct {
	Name   addressing.Domain // folded
	Number Hop
	// Interfaces are all that lead to it. The first carries our packets, to Address.
	Interfaces []string
	Address    netip.Addr
	// It may send what passes the check of the reversed pair if it is Checked, and from Sources.
	Checked bool
	Sources []netip.Prefix
	// Queued leaves what is sent to it to the kernel.
	Queued bool
}

// Plan is what is to be forwarded. With no Places, nothing is.
type Plan struct {
	// Places are in order, and the first is ::/0.
	Places     []Place
	Neighbours []Neighbour
	Transit    bool
	Rules      Rules
}

// Forwarder is safe for concurrent use. Its program stays attached after Close.
type Forwarder struct {
	mu      sync.Mutex
	program *program
	meters  meters
	failure error // of the program as a whole
	ours    map[ebpf.ProgramID]bool
	refused map[string]refusal
	watch   *watch
	// attached has the last plan's interfaces, and whether each took the program. The links
	// that the next Apply is given may not show that yet, since the kernel's news comes late.
	attached map[string]bool

	plan  Plan
	links map[string]kernel.Link
	exits map[int]Neighbour // by the index of the interface
}

// refusal is why an interface did not take the program. It is tried again once it changes.
type refusal struct {
	kernel.Link
	err error
}

// Open finds what an earlier run has left on the interfaces.
func Open(links map[string]kernel.Link) *Forwarder {
	f := &Forwarder{ours: map[ebpf.ProgramID]bool{}, refused: map[string]refusal{}}
	for _, l := range links {
		if id := ebpf.ProgramID(l.Program); id != 0 && !f.ours[id] {
			var meters *ebpf.Map
			if meters, f.ours[id] = inspect(id); f.meters.Map == nil {
				f.meters.Map = meters
			}
		}
	}
	return f
}

// Close releases what the process holds.
func (f *Forwarder) Close() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.release()
}

func (f *Forwarder) release() {
	if f.watch != nil {
		f.watch.stop()
	}
	if f.program != nil {
		f.program.Close()
	}
	_ = f.meters.Close()
	f.program, f.watch, f.meters, f.failure = nil, nil, meters{}, nil
}

// Apply follows a plan as far as it can. Problems tells what is left to the kernel.
func (f *Forwarder) Apply(plan Plan, links map[string]kernel.Link) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.plan, f.links = plan, links
	before := f.attached
	f.attached = map[string]bool{}
	if len(plan.Places) > 0 {
		f.links = maps.Clone(links)
		if f.failure = f.fill(); f.failure == nil {
			for _, n := range plan.Neighbours {
				for _, name := range n.Interfaces {
					f.attached[name] = f.attach(name, before[name])
				}
			}
		}
	}
	for name, l := range links {
		if _, wanted := f.attached[name]; !wanted && (f.ours[ebpf.ProgramID(l.Program)] || l.Program == 0 && before[name]) {
			_ = setProgram(l, -1) // the next Apply tries again
		}
	}
	if len(plan.Places) == 0 {
		f.release()
	}
}

func (f *Forwarder) start() (err error) {
	if f.program == nil {
		if f.program, err = load(f.meters.Map); err != nil {
			return err
		} else if f.ours[f.program.id] = true; f.meters.Map == nil {
			f.meters.Map, err = f.program.Maps["meters"].Clone()
		}
	}
	if f.watch == nil && err == nil {
		f.watch, err = startWatch(&f.mu, f.refresh)
	}
	return err
}

func (f *Forwarder) fill() error {
	if err := f.start(); err != nil {
		return err
	}
	links, ports, sources := map[uint32]link{}, map[uint32]port{}, map[source]uint8{}
	f.exits = map[int]Neighbour{}
	for _, n := range f.plan.Neighbours {
		for _, name := range n.Interfaces {
			if l, ok := f.links[name]; ok && l.Index < int(f.program.links.MaxEntries()) {
				flags := when(n.Checked, checked) | when(len(n.Sources) > 0, core) | when(f.plan.Transit, transit) | when(l.Kind == "veth", veth)
				flags |= when(lanes() < ebpf.MustPossibleCPU(), sharedLanes) | when(f.plan.Rules.Filter != nil, judged)
				links[uint32(l.Index)] = link{Neighbour: n.Number, Flags: flags, Own: l.MAC, LaneMask: uint16(lanes() - 1), Domain: f.plan.Rules.Domains[n.Name]}
			}
		}
		for _, p := range n.Sources {
			sources[source{uint32(32 + p.Bits()), uint32(n.Number), p.Addr().As16()}] = 1
		}
		ports[uint32(n.Number)], f.exits[f.links[n.Interfaces[0]].Index] = f.portOf(n), n
	}
	p := f.program
	if err := errors.Join(f.meters.add(f.plan.Places), p.sources.add(sources), p.links.add(links), p.ports.add(ports),
		p.setPlaces(f.plan.Places, f.meters.numbers), p.setRules(f.plan.Rules)); err != nil {
		return err
	}
	f.meters.prune(f.plan.Places)
	return errors.Join(p.sources.prune(sources), p.links.prune(links), p.ports.prune(ports))
}

func when(condition bool, flag uint16) uint16 {
	if condition {
		return flag
	}
	return 0
}

// portOf is zero while the kernel must send the neighbour's packets. That also has it
// find the neighbour's Ethernet address.
func (f *Forwarder) portOf(n Neighbour) port {
	l := f.links[n.Interfaces[0]]
	mac, known := f.watch.macs[adjacency{l.Index, n.Address}]
	if n.Queued || !known || !l.Up || !f.watch.sends[l.Index] {
		return port{}
	}
	return port{Index: uint32(l.Index), MTU: uint32(l.MTU), To: mac, From: l.MAC}
}

// refresh follows news of an interface.
func (f *Forwarder) refresh(index int) {
	if n, ok := f.exits[index]; ok && f.watch != nil {
		_ = f.program.ports.put(uint32(n.Number), f.portOf(n)) // an array has every key
	}
}

// attach reports whether an interface has the program. It is told whether it had at the last Apply.
func (f *Forwarder) attach(name string, had bool) bool {
	l, exists := f.links[name]
	if old, refused := f.refused[name]; !exists || refused && old.Link == l {
		return false
	}
	delete(f.refused, name)
	var err error
	switch id := ebpf.ProgramID(l.Program); {
	case l.MAC == [6]byte{}: // a TUN would take the program, which would misread its packets
		err = errors.New("it has no Ethernet headers")
	case id == f.program.id && had:
	case id != 0 && !f.ours[id]:
		err = errors.New("it has another XDP program")
	case l.Index >= int(f.program.links.MaxEntries()):
		err = fmt.Errorf("its index is past %d", f.program.links.MaxEntries())
	default:
		if err = setProgram(l, f.program.Programs[programName].FD()); err != nil && id != 0 {
			_ = setProgram(l, -1) // an earlier run's tables would go stale
		}
	}
	if errors.Is(err, unix.ERANGE) {
		err = fmt.Errorf("its MTU of %d is too large for XDP", l.MTU)
	} else if errors.Is(err, unix.EOPNOTSUPP) {
		err = errors.New("its driver has no XDP")
	}
	if err != nil {
		f.refused[name] = refusal{l, err}
	}
	return err == nil
}

// setProgram is by netlink, so that the program outlives us. The kernel's stand-in for
// drivers without XDP is slower than its own forwarding.
func setProgram(l kernel.Link, fd int) error {
	return netlink.LinkSetXdpFdWithFlags(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: l.Index}}, fd, unix.XDP_FLAGS_DRV_MODE)
}

// Problems says what is left to the kernel, and whether anything is not.
func (f *Forwarder) Problems() (problems []string, working bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.failure != nil {
		return []string{f.failure.Error()}, false
	}
	var receives, sends bool
	for _, n := range f.plan.Neighbours {
		for _, name := range n.Interfaces {
			l, refused := f.links[name], f.refused[name].err
			receives, sends = receives || l.Index != 0 && refused == nil, sends || f.watch.sends[l.Index]
			switch {
			case refused != nil:
				problems = append(problems, fmt.Sprintf("%s: %v", name, refused))
			case n.Queued || !l.Up || f.watch.sends[l.Index]:
			case l.Kind == "veth":
				problems = append(problems, name+": its far end takes no frames from XDP; turn GRO on there")
			default:
				problems = append(problems, name+": its driver sends no frames from XDP")
			}
		}
	}
	slices.Sort(problems)
	return problems, len(f.plan.Places) > 0 && (receives && sends || len(problems) == 0)
}

// Read returns the traffic of some prefixes.
func (f *Forwarder) Read(prefixes []netip.Prefix) (map[netip.Prefix]Traffic, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.meters.Map == nil || len(prefixes) == 0 {
		return nil, nil
	}
	return f.meters.read(prefixes)
}

// Totals returns how many packets this run has forwarded, and how many it has dropped.
func (f *Forwarder) Totals() (forwarded, refused uint64, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for which, total := range []*uint64{&forwarded, &refused} {
		var counts []uint64
		if f.program != nil && err == nil {
			err = f.program.Maps["totals"].Lookup(uint32(which), &counts)
		}
		for _, count := range counts {
			*total += count
		}
	}
	return forwarded, refused, err
}
