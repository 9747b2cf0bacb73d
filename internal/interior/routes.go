package interior

import (
	"fmt"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/algorithm"
	"github.com/nira/nira/internal/interior/discovery"
	"github.com/nira/nira/internal/interior/linkstate"
)

// Resolve turns a table for the view's Snapshot into routes. It leaves out a router
// whose Hop is None, and refuses a Hop that is no neighbour.
func (v *View) Resolve(table algorithm.Table) (Routes, error) {
	s, routes := v.Snapshot, make(Routes, len(table))
	if len(table) != len(s.Nodes) {
		return nil, fmt.Errorf("the table has %d hops; give one for each of the %d nodes", len(table), len(s.Nodes))
	}
	for i, hop := range table {
		if i == s.Self || s.Nodes[i].Network || hop == algorithm.None() {
			continue
		}
		next, adjacent := v.Hops[hop]
		if !adjacent {
			return nil, fmt.Errorf("the next hop to %s, node %d by link %d, is no neighbour; use a link from this router", s.Nodes[i].Name, hop.Router, hop.Link)
		}
		routes[addressing.Domain(s.Nodes[i].Name)] = next
	}
	return routes, nil
}

// NewView has only what follows from a router's graph and its own links: Snapshot, Hops and Shortest.
func NewView(g linkstate.Graph, links []discovery.Link) *View {
	direct := map[linkstate.Exit]NextHop{}
	for _, l := range links {
		for _, a := range l.Adjacencies {
			if a.Sends {
				direct[linkstate.Exit{Port: l.Name, To: a.End}] = NextHop{l.Name, a.Address}
			}
		}
	}
	s := g.Snapshot
	v := &View{Snapshot: s, Hops: map[algorithm.Hop]NextHop{}}
	for i, first := range s.Links {
		if first.From != s.Self {
			continue
		} else if !s.Nodes[first.To].Network {
			v.Hops[algorithm.Hop{Link: i, Router: first.To}] = direct[g.Exits[i]]
			continue
		}
		for j, second := range s.Links {
			if second.From != first.To || second.To == s.Self {
				continue
			}
			next, known := direct[linkstate.Exit{Port: g.Exits[i].Port, To: g.Exits[j].To}]
			if !known { // the designated router can reach it, and we cannot
				next = direct[g.Exits[i]]
			}
			v.Hops[algorithm.Hop{Link: i, Router: second.To}] = next
		}
	}
	v.Shortest, _ = v.Resolve(algorithm.ShortestPath(s, func(algorithm.Link) float64 { return 1 })) // it takes only those hops
	return v
}
