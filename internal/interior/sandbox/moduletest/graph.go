package moduletest

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/nira/nira/algorithm"
)

// Graph returns a connected interior with about six links from each router, and a LAN for every
// eight. A property has one of so many values, which may differ between a link's two directions:
// few values make many ties.
func Graph(seed uint64, routers, values int) *algorithm.Snapshot {
	random := rand.New(rand.NewPCG(seed, 0))
	value := func() float64 { return float64(random.IntN(values)) / 10 }
	s := &algorithm.Snapshot{}
	join := func(a, b int) {
		for _, l := range []algorithm.Link{{From: a, To: b}, {From: b, To: a}} {
			if !s.Nodes[l.From].Network {
				l.Properties = algorithm.Properties{"cost": value(), "delay": value(), "bandwidth": value(), "risk": value()}
			}
			s.Links = append(s.Links, l)
		}
	}
	for i := range routers {
		s.Nodes = append(s.Nodes, algorithm.Node{Name: fmt.Sprintf("r%04d", i), Properties: algorithm.Properties{"risk": value()}})
		for range min(i, 1+random.IntN(5)) {
			join(i, random.IntN(i))
		}
	}
	for i := range routers / 8 {
		s.Nodes = append(s.Nodes, algorithm.Node{Name: fmt.Sprintf("s%04d", i), Network: true})
		for _, member := range random.Perm(routers)[:3] {
			join(member, routers+i)
		}
	}
	slices.SortStableFunc(s.Links, func(a, b algorithm.Link) int { return cmp.Or(a.From-b.From, a.To-b.To) })
	return s
}

// Paths forwards hop by hop between each pair of routers, and gives visit the links that leave
// each router on the way. It fails at a loop, or where a router has no hop.
func Paths(s *algorithm.Snapshot, route func(*algorithm.Snapshot) algorithm.Table, visit func(from, to int, path []algorithm.Link)) error {
	tables := map[int]algorithm.Table{}
	for i, node := range s.Nodes {
		if own := *s; !node.Network {
			own.Self = i
			tables[i] = route(&own)
		}
	}
	for from := range tables {
		for to := range tables {
			var path []algorithm.Link
			for at := from; at != to; at = tables[at][to].Router {
				if len(path) > len(tables) {
					return fmt.Errorf("packets from %d to %d loop through %d", from, to, at)
				} else if tables[at][to] == algorithm.None() {
					return fmt.Errorf("%d has no hop towards %d", at, to)
				}
				path = append(path, s.Links[tables[at][to].Link])
			}
			visit(from, to, path)
		}
	}
	return nil
}

// Best is Floyd and Warshall's method: slow, and plainly right. It returns the value of the best path
// between each pair, given each link's, how two join, which of two is better, and that of no path.
func Best(s *algorithm.Snapshot, value func(algorithm.Link) float64, join, better func(a, b float64) float64, none float64) [][]float64 {
	best := make([][]float64, len(s.Nodes))
	for i := range best {
		best[i] = slices.Repeat([]float64{none}, len(s.Nodes))
	}
	for _, l := range s.Links {
		best[l.From][l.To] = better(best[l.From][l.To], value(l))
	}
	for via := range best {
		for from := range best {
			for to := range best {
				best[from][to] = better(best[from][to], join(best[from][via], best[via][to]))
			}
		}
	}
	return best
}
