// Command widest-path is a module that takes the path whose narrowest link has the most bandwidth,
// and of several such, the one with fewest links. docs/algorithms.md says how to build it.
//
// The second rule is what prevents loops. Behind one narrow link all paths are equally wide, and
// two routers could each pick the other. With it, each next router has a path that is wider, or
// as wide and shorter. Dijkstra's method does not find that path, since the best way to a
// router need not start the best way beyond it.
package main

import (
	"cmp"
	"math"
	"slices"

	"github.com/nira/nira/algorithm"
)

func init() { algorithm.Register(route) }

// search knows the shortest paths over the links that it has been given so far.
type search struct {
	*algorithm.Snapshot
	from   [][]int // places in Links, by node
	length []int
	hops   algorithm.Table
	// found has the nodes that have just been reached for the first time.
	found []int
}

const unreached = math.MaxInt

// route adds links from the widest down. A router's hop is fixed at the width that first reaches it.
func route(s *algorithm.Snapshot) algorithm.Table {
	widths, order := make([]float64, len(s.Links)), make([]int, len(s.Links))
	for i, l := range s.Links {
		if widths[i], order[i] = l.Properties.Number("bandwidth", 0), i; s.Nodes[l.From].Network {
			widths[i] = math.Inf(1)
		}
	}
	slices.SortFunc(order, func(a, b int) int { return cmp.Or(cmp.Compare(widths[b], widths[a]), a-b) })
	table := slices.Repeat(algorithm.Table{algorithm.None()}, len(s.Nodes))
	paths := search{Snapshot: s, from: make([][]int, len(s.Nodes)), length: slices.Repeat([]int{unreached}, len(s.Nodes)), hops: slices.Clone(table)}
	paths.length[s.Self] = 0
	for i, link := range order {
		if paths.add(link); i+1 < len(order) && widths[order[i+1]] == widths[link] {
			continue
		}
		for _, node := range paths.found {
			if !s.Nodes[node].Network {
				table[node] = paths.hops[node]
			}
		}
		paths.found = paths.found[:0]
	}
	return table
}

func (s *search) add(link int) {
	s.from[s.Links[link].From] = append(s.from[s.Links[link].From], link)
	for waiting := []int{link}; len(waiting) > 0; waiting = waiting[1:] {
		l := s.Links[waiting[0]]
		if s.length[l.From] >= s.length[l.To]-1 {
			continue
		} else if s.length[l.To] == unreached {
			s.found = append(s.found, l.To)
		}
		hop := s.hops[l.From]
		if l.From == s.Self {
			hop.Link = waiting[0]
		}
		if hop.Router < 0 && !s.Nodes[l.To].Network {
			hop.Router = l.To
		}
		s.length[l.To], s.hops[l.To] = s.length[l.From]+1, hop
		waiting = append(waiting, s.from[l.To]...)
	}
}

func main() {}
