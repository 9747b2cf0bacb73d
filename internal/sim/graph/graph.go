// Package graph is an internet as the simulator takes it: domains and their
// contracts, from a topology file or from CAIDA's AS relationships.
package graph

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/speaker"
	"github.com/nira/nira/internal/topology"
)

// maxDepth is the longest chain of providers.
const maxDepth = 256

// Graph has each domain after all its providers. It is never modified.
type Graph struct {
	Domains []Domain
	index   map[addressing.Domain]int // by folded name
}

// Domain refers to others by their places in the graph.
type Domain struct {
	Name addressing.Domain
	// Prefix is set in the Core.
	Prefix    netip.Prefix
	SlotBits  int
	Budget    speaker.Budget
	Tags      []string
	Risk      uint32
	Providers []Contract
	Peers     []int
	Customers int
}

// Contract is a customer's place at a provider.
type Contract struct {
	Provider int
	Slot     uint32
}

// Core reports whether the domain is in the Core.
func (d *Domain) Core() bool { return d.Prefix.IsValid() }

// Graph applies a choice of Core, whose domains ignore their providers and their
// peers. A budget that is not nil overrides the file's. As in a lab, Core prefixes
// and slots follow the order of the file's domains.
func (f *File) Graph(choice Core, budget *speaker.Budget) (*Graph, error) {
	core, err := f.core(choice)
	if err != nil {
		return nil, err
	}
	domains, roots := make([]Domain, len(f.names)), 0
	for i := range domains {
		if domains[i] = (Domain{Name: f.names[i], Budget: *cmp.Or(budget, &f.budgets[i])}); core[i] {
			roots++
			domains[i].Prefix = topology.CorePrefix(roots)
		}
		if f.Topology != nil {
			domains[i].Tags, domains[i].Risk = config.Strings(f.Topology.Domains[i].Tags), uint32(f.Topology.Domains[i].Risk)
		}
	}
	for _, l := range slices.SortedStableFunc(slices.Values(f.transit), func(a, b link) int { return cmp.Compare(a[1], b[1]) }) {
		if provider, customer := &domains[l[0]], &domains[l[1]]; !customer.Core() {
			provider.Customers++
			customer.Providers = append(customer.Providers, Contract{l[0], uint32(provider.Customers)})
		}
	}
	for _, l := range f.peerings {
		if a, b := &domains[l[0]], &domains[l[1]]; !a.Core() && !b.Core() {
			a.Peers, b.Peers = append(a.Peers, l[1]), append(b.Peers, l[0])
		}
	}
	for i := range domains {
		domains[i].SlotBits = addressing.SlotBits(domains[i].Customers)
	}
	order, err := topDown(domains)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", f.path, err)
	}
	return arrange(domains, order), nil
}

// topDown orders domains after their providers.
func topDown(domains []Domain) (order []int, err error) {
	const onTrail = -1
	depth := make([]int, len(domains)) // 0 until it is visited
	var trail addressing.Path
	var climb func(i int)
	climb = func(i int) {
		depth[i], trail = onTrail, append(trail, domains[i].Name)
		above := 0
		for _, c := range domains[i].Providers {
			switch name := domains[c.Provider].Name; {
			case err != nil:
			case depth[c.Provider] == onTrail:
				cycle := append(slices.Clone(trail[trail.Index(name):]), name)
				err = fmt.Errorf("a provider cycle: %.400s; remove one of these links, or put one of the domains in the Core", cycle.Join(" buys from "))
			case depth[c.Provider] == 0:
				climb(c.Provider)
			}
			above = max(above, depth[c.Provider])
		}
		if above >= maxDepth && err == nil {
			err = fmt.Errorf("%s is below a chain of %d providers, which is past the limit; check the file", domains[i].Name, above)
		}
		depth[i], trail, order = above+1, trail[:len(trail)-1], append(order, i)
	}
	for i := 0; i < len(domains) && err == nil; i++ {
		if depth[i] == 0 {
			climb(i)
		}
	}
	return order, err
}

// arrange makes a graph of some domains, whose links lead only to each other.
func arrange(domains []Domain, order []int) *Graph {
	g := &Graph{make([]Domain, len(order)), make(map[addressing.Domain]int, len(order))}
	place := make([]int, len(domains))
	for at, i := range order {
		g.Domains[at], g.index[domains[i].Name.Fold()], place[i] = domains[i], at, at
	}
	for _, d := range g.Domains {
		for i, c := range d.Providers {
			d.Providers[i].Provider = place[c.Provider]
		}
		for i, peer := range d.Peers {
			d.Peers[i] = place[peer]
		}
		slices.SortFunc(d.Providers, func(a, b Contract) int { return a.Provider - b.Provider })
		slices.Sort(d.Peers)
	}
	return g
}

// Find returns a domain's place.
func (g *Graph) Find(name addressing.Domain) (int, bool) {
	i, ok := g.index[name.Fold()]
	return i, ok
}

// Links counts the contracts.
func (g *Graph) Links() (transit, peerings int) {
	for _, d := range g.Domains {
		transit, peerings = transit+len(d.Providers), peerings+len(d.Peers)
	}
	return transit, peerings / 2
}
