package live

import (
	"fmt"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/forwarder"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/fib"
	"github.com/nira/nira/internal/sim"
	"github.com/nira/nira/internal/topology"
)

// This file is the wires, their faults, and a packet's way across them.

const (
	// hopTime is added to each wire's delay.
	hopTime  = 50 * time.Microsecond
	hopLimit = 64
)

type wire struct {
	api.Wire
	spec    topology.Link
	delay   time.Duration
	session *sim.Link // nil in the Core and on a LAN
	noticed bool      // its ends know of the fault
	changes int
}

func (n *Internet) between(a, b addressing.Domain) *wire { return n.byName[a.Fold()].wires[b.Fold()] }

// addWires follows the graph, whose Core need not be the file's.
func (n *Internet) addWires(t *topology.Topology) {
	specs := map[[2]addressing.Domain]topology.Link{}
	for _, l := range t.Links {
		specs[[2]addressing.Domain(l.Between)], specs[[2]addressing.Domain{l.Between[1], l.Between[0]}] = l, l
	}
	join := func(a, b *node, kind topology.Kind) {
		spec := specs[[2]addressing.Domain{a.Name, b.Name}]
		w := &wire{Wire: api.Wire{A: a.Name, B: b.Name, Kind: kind.String()}, spec: spec, delay: spec.Delay + hopTime}
		n.wires, a.wires[b.Name.Fold()], b.wires[a.Name.Fold()] = append(n.wires, w), w, w
	}
	for i, d := range n.network.Graph.Domains {
		for _, c := range d.Providers {
			join(n.nodes[c.Provider], n.nodes[i], topology.Transit)
		}
		for _, peer := range d.Peers {
			if peer < i {
				join(n.nodes[peer], n.nodes[i], topology.Peering)
			}
		}
		for _, other := range n.nodes[:i] {
			if d.Core() && other.Core {
				join(other, n.nodes[i], topology.Core)
			}
		}
		for _, host := range n.nodes[i].hosts {
			join(n.nodes[i], host, topology.LAN)
		}
	}
}

// holdTime is how long a border takes to notice a silent link.
const holdTime = 3 * time.Second

func (n *Internet) setFault(w *wire, fault string) {
	if w.Fault == fault {
		return
	}
	w.Fault, w.changes = fault, w.changes+1
	wait, change := time.Duration(0), w.changes
	if fault == api.FaultSilent {
		wait = holdTime
	}
	n.after(wait, func() {
		if w.changes != change {
			return
		} else if w.noticed = fault != ""; w.session != nil {
			n.network.SetLink(w.session, !w.noticed)
		}
		n.changed()
	})
}

func (n *Internet) link(a, b addressing.Domain) (*wire, error) {
	if _, err := n.node(a); err != nil {
		return nil, err
	} else if w := n.between(a, b); w != nil {
		return w, nil
	}
	return nil, fmt.Errorf("there is no link between %s and %s; pick one from the map", a, b)
}

// Cut is as a lab's.
func (n *Internet) Cut(a, b addressing.Domain, silent bool) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	w, err := n.link(a, b)
	if err == nil {
		fault := api.FaultCut
		if silent {
			fault = api.FaultSilent
		}
		n.setFault(w, fault)
	}
	return err
}

// Blackhole is as a lab's.
func (n *Internet) Blackhole(name addressing.Domain) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	d, err := n.node(name)
	if err != nil {
		return err
	} else if d.speaker == nil {
		return fmt.Errorf("%s is not a domain; cut its link instead", d.Name)
	}
	d.Blackhole = true
	return nil
}

// Heal is as a lab's.
func (n *Internet) Heal(names ...addressing.Domain) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	nodes := n.nodes
	switch len(names) {
	case 2:
		w, err := n.link(names[0], names[1])
		if err == nil {
			n.setFault(w, "")
		}
		return err
	case 1:
		d, err := n.node(names[0])
		if err != nil {
			return err
		} else if nodes = []*node{d}; d.Blackhole {
			d.Blackhole = false
			return nil
		}
	}
	for _, d := range nodes {
		d.Blackhole = false
	}
	for _, w := range n.wires {
		if len(names) == 0 || w.A.Is(names[0]) || w.B.Is(names[0]) {
			n.setFault(w, "")
		}
	}
	return nil
}

// tablesOf stands in for BGP in a full mesh with no transit.
func (n *Internet) tablesOf(d *node) *forwarder.Tables {
	if d.tables != nil {
		return d.tables
	}
	d.tables = fib.Build(d.speaker)
	for name, w := range d.wires {
		if other := n.byName[name]; d.Core && other.Core {
			d.tables.Routing.Set(other.speaker.Config().Prefix, forwarder.NextHop{Action: forwarder.Forward, Neighbour: other.Name, Down: w.noticed})
		}
	}
	return d.tables
}

// carry sends a packet between two hosts. It calls arrived, or refused if a router
// reports it, or neither.
func (n *Internet) carry(from, to *node, pair choice.Pair, arrived func(), refused func(reason string)) {
	var taken time.Duration
	cross := func(at, next *node) bool {
		w := at.wires[next.Name.Fold()]
		taken += w.delay
		return w.Fault == "" && n.random.Float64() >= float64(w.spec.Loss)
	}
	for at, next, hops := from, from.home, 0; hops < hopLimit && cross(at, next) && !next.Blackhole; hops++ {
		if at = next; at == to {
			n.after(taken, arrived)
			return
		}
		switch hop := n.tablesOf(at).Lookup(pair.Src, pair.Dst); {
		case hop.Action == forwarder.Self && at == to.home:
			next = to
		case hop.Action == forwarder.Forward && !hop.Down:
			next = n.byName[hop.Neighbour.Fold()]
		case hop.Down:
			n.after(2*taken, func() { refused(fmt.Sprintf("%s reports that its link to %s is down", at.Name, hop.Neighbour)) })
			return
		default:
			n.after(2*taken, func() { refused(fmt.Sprint(at.Name, " has no route")) })
			return
		}
	}
}

// echo is a request and its answer.
func (n *Internet) echo(from, to *node, pair choice.Pair, answered func(), refused func(string)) {
	n.carry(from, to, pair, func() { n.carry(to, from, choice.Pair{Src: pair.Dst, Dst: pair.Src}, answered, func(string) {}) }, refused)
}
