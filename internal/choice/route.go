// Package choice decides which route to a peer carries new traffic, and when
// that route has failed. It does no I/O and reads no clock: events and the time
// go in, and probes, switches and the next deadline come out.
package choice

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/tipp"
)

// Pair is a source and a destination.
type Pair struct{ Src, Dst netip.Addr }

// End is an address of one host, and the chain that it stands for.
type End struct {
	Addr netip.Addr
	// Segment has no Path for a peer that publishes only an address.
	addressing.Segment
	// Priority is that host's preference. Lower is better.
	Priority int
	Cost     uint32
}

// Route is a sequence of domains, and the pairs that mean it.
type Route struct {
	Path addressing.Path
	// Partial means that Path stops at the Core, since the rest is unknown.
	Partial bool
	// Pairs has the best first, which is the one to use.
	Pairs []Pair
	// Broken is a link on the route that TIPP says is down, or zero.
	Broken tipp.Link

	far, own int // priorities
	cost     uint32
	mixed    bool // the two chains have different roots
}

// Pair returns the pair to use.
func (r Route) Pair() Pair { return r.Pairs[0] }

func (r Route) key() string {
	if r.Partial {
		return r.Path.Join("/") + " " + r.Pair().Dst.String()
	}
	return string(addressing.Domain(r.Path.Join("/")).Fold())
}

// compare orders routes by the peer's preference, then by ours, then by length
// and cost.
func (r Route) compare(other Route) int {
	return cmp.Or(
		cmp.Compare(r.far, other.far), cmp.Compare(r.own, other.own),
		cmp.Compare(len(r.Path), len(other.Path)), cmp.Compare(r.cost, other.cost), compareBools(r.mixed, other.mixed),
		r.Pair().Src.Compare(other.Pair().Src), r.Pair().Dst.Compare(other.Pair().Dst))
}

// compareBools puts false first.
func compareBools(a, b bool) int {
	if a == b {
		return 0
	} else if b {
		return -1
	}
	return 1
}

// Combine joins our segments with a peer's, and returns the routes in order.
func Combine(own []End, graph tipp.UpGraph, far []End) []Route {
	var pairs []Route
	for _, src := range own {
		for _, dst := range far {
			if r, ok := join(src, dst); ok {
				r.Broken = broken(src.Segment, r.Path, graph)
				pairs = append(pairs, r)
			}
		}
	}
	slices.SortFunc(pairs, Route.compare)
	var routes []Route
	index := map[string]int{}
	for _, r := range pairs {
		if i, seen := index[r.key()]; seen {
			routes[i].Pairs = append(routes[i].Pairs, r.Pair())
		} else {
			index[r.key()], routes = len(routes), append(routes, r)
		}
	}
	return routes
}

func join(src, dst End) (Route, bool) {
	r := Route{Pairs: []Pair{{src.Addr, dst.Addr}}, far: dst.Priority, own: src.Priority, cost: src.Cost}
	if len(dst.Path) == 0 {
		r.Path, r.Partial = slices.Clone(src.Path), true
		slices.Reverse(r.Path)
		return r, !src.Peering() && addressing.Global().Contains(dst.Addr)
	}
	var ok bool
	r.Path, ok = addressing.Route(src.Segment, dst.Segment)
	r.mixed = !src.Path[0].Is(dst.Path[0]) || !src.Peer.Is(dst.Peer)
	return r, ok
}

// broken looks only at the links that the route takes. It may turn below a failure.
func broken(own addressing.Segment, route addressing.Path, graph tipp.UpGraph) tipp.Link {
	for i, link := range tipp.Links(own) {
		if i+1 >= len(route) || !route[i+1].Is(link.To) {
			break
		}
		if graph.State(link) == tipp.Down {
			return link
		}
	}
	return tipp.Link{}
}

// Rule is a user's choice.
type Rule struct {
	// Via prefers the routes that cross most of these domains.
	Via addressing.Path
	// Avoid forbids every route that crosses any of these.
	Avoid addressing.Path
}

// Allows reports whether traffic may take a route. One that is partly unknown
// cannot be shown to avoid anything.
func (rule Rule) Allows(r Route) bool {
	return len(rule.Avoid) == 0 || !r.Partial && !slices.ContainsFunc(rule.Avoid, r.Path.Contains)
}

func (rule Rule) misses(r Route) int {
	return len(slices.DeleteFunc(slices.Clone(rule.Via), r.Path.Contains))
}

// IsZero reports whether the rule asks for nothing.
func (rule Rule) IsZero() bool { return len(rule.Via)+len(rule.Avoid) == 0 }
