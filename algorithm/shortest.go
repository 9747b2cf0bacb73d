package algorithm

import "math"

// Weights are added as whole millionths. Sums of floats depend on their order, so
// two routers could each find the other nearer.
const (
	unitsPerWeight = 1e6
	maxWeight      = 1e9
)

// ShortestPath returns the first hop of the lightest path to each router. Routers that share a
// snapshot and a weight function forward without loops.
//
// A weight counts as a millionth at least, and 1e9 at most. A link whose weight is negative,
// infinite or NaN is not used. To cross a LAN costs the weight of the link onto it: weight is
// not asked about links from a LAN.
func ShortestPath(s *Snapshot, weight func(Link) float64) Table {
	table, distance := make(Table, len(s.Nodes)), make([]int64, len(s.Nodes))
	for i := range table {
		table[i], distance[i] = None(), math.MaxInt64
	}
	if s.Self < 0 || s.Self >= len(s.Nodes) {
		return table
	}
	first := make([]int, len(s.Nodes)+1) // a node's links end where the next one's start
	for _, l := range s.Links {
		first[l.From+1]++
	}
	for i := range s.Nodes {
		first[i+1] += first[i]
	}
	distance[s.Self] = 0
	for waiting := (queue{{0, s.Self}}); len(waiting) > 0; {
		at := waiting.pop()
		if at.distance > distance[at.node] {
			continue
		}
		for i := first[at.node]; i < first[at.node+1]; i++ {
			link, w := s.Links[i], 0.0
			if distance[link.To] <= at.distance {
				continue
			} else if !s.Nodes[at.node].Network {
				w = weight(link)
			}
			if w < 0 || math.IsNaN(w) || math.IsInf(w, 1) {
				continue
			}
			units := max(1, int64(math.Round(min(w, maxWeight)*unitsPerWeight)))
			if units >= distance[link.To]-at.distance {
				continue
			}
			hop := table[at.node]
			if at.node == s.Self {
				hop.Link = i
			}
			if hop.Router < 0 && !s.Nodes[link.To].Network {
				hop.Router = link.To
			}
			table[link.To], distance[link.To] = hop, at.distance+units
			waiting.push(reached{distance[link.To], link.To})
		}
	}
	for i, node := range s.Nodes {
		if node.Network {
			table[i] = None()
		}
	}
	return table
}

type reached struct {
	distance int64
	node     int
}

// queue is a binary heap, nearest first. container/heap would allocate for each entry.
type queue []reached

func (q *queue) push(r reached) {
	*q = append(*q, r)
	for h, i := *q, len(*q)-1; i > 0 && h[i].distance < h[(i-1)/2].distance; i = (i - 1) / 2 {
		h[i], h[(i-1)/2] = h[(i-1)/2], h[i]
	}
}

func (q *queue) pop() reached {
	h := *q
	nearest, last := h[0], len(h)-1
	h[0], *q = h[last], h[:last]
	for i, child := 0, 1; child < last; i, child = child, 2*child+1 {
		if child+1 < last && h[child+1].distance < h[child].distance {
			child++
		}
		if h[i].distance <= h[child].distance {
			break
		}
		h[i], h[child] = h[child], h[i]
	}
	return nearest
}
