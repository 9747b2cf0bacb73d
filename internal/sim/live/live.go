// Package live is a lab without root. The daemons' own TIPP, tables and route chooser
// run on a virtual clock that keeps pace with the real one, behind the daemons' API.
package live

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net/http"
	"sync"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/forwarder"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/internal/sim"
	"github.com/nira/nira/internal/sim/graph"
	"github.com/nira/nira/internal/speaker"
	"github.com/nira/nira/internal/topology"
	"github.com/nira/nira/tipp"
)

// tick is how far the virtual clock may lag.
const tick = 10 * time.Millisecond

// Internet is safe for concurrent use.
type Internet struct {
	mu      sync.Mutex
	network *sim.Network
	clock   sim.Clock[func()] // of all but TIPP
	random  *rand.Rand
	nodes   []*node
	byName  map[addressing.Domain]*node // folded
	wires   []*wire
	talks   []*talk
}

type node struct {
	api.Node
	wires   map[addressing.Domain]*wire // by the neighbour's folded name
	handler http.Handler

	// A domain has these. The tables are nil until they are needed.
	speaker  *speaker.Speaker
	verified func(tipp.Chain) bool
	tables   *forwarder.Tables
	hosts    []*node

	// A host has these.
	home   *node
	block  uint16
	prefer []addressing.Domain
}

// New returns a quiet internet, with the contracts of a graph, and the hosts and
// wires of its topology.
func New(ctx context.Context, g *graph.Graph, t *topology.Topology, seed uint64, sign bool) (*Internet, error) {
	n := &Internet{random: rand.New(rand.NewPCG(seed, 0)), byName: map[addressing.Domain]*node{}}
	n.network = sim.New(g, func(l *sim.Link) time.Duration { return n.between(l.Ends()).delay })
	n.network.Describe = func(own addressing.Domain, other speaker.Neighbour) speaker.Neighbour {
		w := n.between(own, other.Name)
		other.Cost, other.Tags, other.MTU = uint32(*w.spec.Cost), config.Strings(w.spec.Tags), w.spec.MTU
		if other.Relationship == tipp.Customer {
			other.Terms = config.Terms{Upstreams: w.spec.Upstreams}.TIPP()
		}
		return other
	}
	if sign {
		if err := n.network.Sign(); err != nil {
			return nil, err
		}
	}
	for i, d := range g.Domains {
		n.add(&node{Node: api.Node{Name: d.Name, Kind: api.KindDomain, Core: d.Core()}, speaker: n.network.Speaker(i), verified: func(c tipp.Chain) bool { return n.network.Verified(i, c) }})
	}
	for _, h := range t.Hosts {
		home := n.byName[h.Domain.Fold()]
		host := &node{Node: api.Node{Name: h.Name, Kind: api.KindHost, FullName: string(h.FullName())}, home: home, block: uint16(len(home.hosts) + 1), prefer: h.Prefer}
		home.hosts = append(home.hosts, host)
		n.add(host)
	}
	n.addWires(t)
	if err := n.network.Grow(ctx, func(int) {}); err != nil {
		return nil, err
	}
	for _, l := range n.network.Links {
		n.between(l.Ends()).session = l
	}
	n.clock.Skip(n.network.Now())
	return n, nil
}

func (n *Internet) add(added *node) {
	added.wires, added.handler = map[addressing.Domain]*wire{}, n.handlerOf(added)
	n.nodes, n.byName[added.Name.Fold()] = append(n.nodes, added), added
}

// Run lets virtual time pass as real time does, until the context ends.
func (n *Internet) Run(ctx context.Context) {
	for last := time.Now(); loop.Sleep(ctx, tick); {
		now := time.Now()
		n.advance(now.Sub(last))
		last = now
	}
}

func (n *Internet) advance(d time.Duration) {
	n.mu.Lock()
	defer n.mu.Unlock()
	end := n.clock.Now() + d
	for events := n.clock.Next(end); events != nil; events = n.clock.Next(end) {
		n.runTIPP()
		for _, happen := range events {
			happen()
		}
	}
	n.clock.Skip(end)
	n.runTIPP()
}

// runTIPP brings the domains up to the clock, and tells the hosts of any change.
func (n *Internet) runTIPP() {
	if n.network.Run(n.clock.Now() - n.network.Now()) {
		n.changed()
	}
}

func (n *Internet) changed() {
	for _, node := range n.nodes {
		node.tables = nil
	}
	for _, t := range n.talks {
		t.reroute()
	}
}

func (n *Internet) after(d time.Duration, f func()) { n.clock.At(n.clock.Now()+d, f) }

func (n *Internet) now() time.Time { return sim.Instant(n.clock.Now()) }

func (n *Internet) node(name addressing.Domain) (*node, error) {
	if found := n.byName[name.Fold()]; found != nil {
		return found, nil
	}
	return nil, fmt.Errorf("the topology has no node %.70q; pick one from the map", name)
}

// API returns what a node's daemon would serve.
func (n *Internet) API(name addressing.Domain) (http.Handler, error) {
	found, err := n.node(name)
	if err != nil {
		return nil, err
	}
	return found.handler, nil
}

// Describe returns the map.
func (n *Internet) Describe() (all api.Internet, _ error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	all.Wires = []api.Wire{}
	for _, node := range n.nodes {
		all.Nodes = append(all.Nodes, node.Node)
	}
	for _, w := range n.wires {
		all.Wires = append(all.Wires, w.Wire)
	}
	return all, nil
}
