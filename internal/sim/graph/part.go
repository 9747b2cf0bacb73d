package graph

import (
	"maps"
	"net/netip"
	"slices"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/tipp"
)

// Climber finds the domains above others. It is not safe for concurrent use.
type Climber struct {
	graph *Graph
	// Distance is in links from the nearest start, for the domains last returned.
	Distance []int32
	seen     []int32 // the climb in which each was last found
	climb    int32
	found    []int
}

// Climber returns a new one.
func (g *Graph) Climber() *Climber {
	return &Climber{graph: g, Distance: make([]int32, len(g.Domains)), seen: make([]int32, len(g.Domains))}
}

// Above returns some domains and all above them, the nearest first. The result is
// valid until the next call.
func (c *Climber) Above(starts ...int) []int {
	c.climb, c.found = c.climb+1, c.found[:0]
	for _, i := range starts {
		c.visit(i, 0)
	}
	for next := 0; next < len(c.found); next++ {
		for _, contract := range c.graph.Domains[c.found[next]].Providers {
			c.visit(contract.Provider, c.Distance[c.found[next]]+1)
		}
	}
	return c.found
}

func (c *Climber) visit(i int, distance int32) {
	if !c.Found(i) {
		c.seen[i], c.Distance[i], c.found = c.climb, distance, append(c.found, i)
	}
}

// Found reports whether Above last returned a domain.
func (c *Climber) Found(i int) bool { return c.seen[i] == c.climb }

// Above returns all that decides which prefixes some domains hold: those above
// them, their own peerings, and those that the others offer.
func (g *Graph) Above(starts ...int) *Graph {
	var links []tipp.Link
	for _, i := range g.Climber().Above(starts...) {
		d := &g.Domains[i]
		for _, c := range d.Providers {
			links = append(links, tipp.Link{From: d.Name, To: g.Domains[c.Provider].Name})
		}
		peers := d.Peers
		if !slices.Contains(starts, i) {
			peers = g.offered(d)
		}
		for _, peer := range peers {
			links = append(links, tipp.Link{From: d.Name, To: g.Domains[peer].Name})
		}
	}
	return g.Part(starts, links)
}

// Offered is how many of its own peerings TIPP has a domain offer its customers.
func (d *Domain) Offered() int { return min(len(d.Peers), max(16, d.Budget.Peering)) }

// offered returns the peers of those peerings, which have the lowest prefixes.
func (g *Graph) offered(d *Domain) []int {
	prefixes := make(map[int]netip.Prefix, len(d.Peers))
	for _, peer := range d.Peers {
		prefixes[peer] = addressing.PeeringPrefix(d.Name, g.Domains[peer].Name)
	}
	return slices.SortedFunc(slices.Values(d.Peers), func(a, b int) int { return prefixes[a].Compare(prefixes[b]) })[:d.Offered()]
}

// Part returns some domains, and some links with their ends. Slots stay as they
// are, so a chain has the prefix that it has in the whole.
func (g *Graph) Part(domains []int, links []tipp.Link) *Graph {
	kept, joined := map[int]bool{}, map[link]bool{}
	for _, i := range domains {
		kept[i] = true
	}
	for _, l := range links {
		a, b := g.index[l.From.Fold()], g.index[l.To.Fold()]
		kept[a], kept[b], joined[link{a, b}.sorted()] = true, true, true
	}
	order, part := slices.Sorted(maps.Keys(kept)), make([]Domain, len(g.Domains))
	for _, i := range order {
		d := g.Domains[i]
		d.Providers = slices.DeleteFunc(slices.Clone(d.Providers), func(c Contract) bool { return !joined[link{c.Provider, i}] })
		d.Peers = slices.DeleteFunc(slices.Clone(d.Peers), func(peer int) bool { return !joined[link{peer, i}.sorted()] })
		part[i] = d
	}
	return arrange(part, order)
}
