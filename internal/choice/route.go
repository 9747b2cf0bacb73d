// Package choice decides which route to a peer carries new traffic, and when
// that route has failed. It does no I/O and reads no clock: events and the time
// go in, and probes, switches and the next deadline come out.
package choice

import (
	"cmp"
	"math"
	"net/netip"
	"slices"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/valley"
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
	// Hops is empty unless the host's agent has given them.
	Hops []tipp.Hop
	// Way is set if the chain passes through a transit. Addr then stands for it.
	Way *Way
	// Ordinary marks one of our own uplinks. Its name means nothing at the other end.
	Ordinary bool
	// Verified means that the chain is proved from its root.
	Verified bool
}

// Way is the transit on a chain.
type Way struct {
	valley.Way
	// At is the domain that offers it.
	At addressing.Domain `json:"at"`
}

// Metered is the tag of a link that is kept for failures.
const Metered = "metered"

// Priority is a host's preference for a chain, in tens: those through a preferred
// domain first, then peerings, which avoid the Core, and last what is withdrawn, draining or metered.
func Priority(c tipp.Chain, prefer []addressing.Domain) int {
	rank := slices.IndexFunc(prefer, func(d addressing.Domain) bool { return c.Path.Contains(d) || c.Peer.Is(d) })
	if _, _, tags := tipp.Total(c.Hops); c.Withdrawn() || slices.ContainsFunc(c.Hops, draining) || slices.Contains(tags, Metered) {
		rank = len(prefer) + 1
	} else if rank < 0 {
		rank = len(prefer)
	}
	if c.Peering() {
		return 20*rank + 10
	}
	return 20*rank + 20
}

func draining(h tipp.Hop) bool { return h.Draining }

// Route is a sequence of domains, and the pairs that mean it.
type Route struct {
	Path addressing.Path
	// Partial means that Path stops at the Core, since the rest is unknown.
	Partial bool
	// AcrossCore means that BGP may add domains between two of the Core.
	AcrossCore bool
	// Pairs has the best first, which is the one to use.
	Pairs []Pair
	// Broken is a link on the route that TIPP says is down, or zero.
	Broken tipp.Link
	// Draining means that a link on it is soon to be taken down.
	Draining bool
	// Transit is the domain that carries it through a valley, if one does.
	Transit addressing.Domain
	// Verified means that both chains are.
	Verified bool

	// Cost, Risk, MTU and Tags leave out the peer's half unless it is Described, and
	// always the inside of the Core.
	Cost      uint64
	Risk      uint64
	MTU       int
	Tags      []string
	Described bool

	declared []uint32 // the risk of each domain of Path, or nil if none has any
	far, own int      // priorities
	mixed    bool     // the two chains have different roots
}

// Pair returns the pair to use.
func (r Route) Pair() Pair { return r.Pairs[0] }

// Key is the same for routes that have the same domains.
func (r Route) Key() string {
	if r.Partial {
		return r.Path.Join("/") + " " + r.Pair().Dst.String()
	}
	return string(addressing.Domain(r.Path.Join("/")).Fold())
}

// Is reports whether the route has just these domains, from either end.
func (r Route) Is(path addressing.Path) bool {
	back := slices.Clone(path)
	slices.Reverse(back)
	return r.Path.Equal(path) || r.Path.Equal(back)
}

// compare orders routes by the peer's preference, then by ours, then by length
// and cost.
func (r Route) compare(other Route) int {
	return cmp.Or(
		cmp.Compare(r.far, other.far), cmp.Compare(r.own, other.own),
		cmp.Compare(len(r.Path), len(other.Path)), cmp.Compare(r.Cost, other.Cost), compareBools(r.mixed, other.mixed),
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
// The links that are down are those that either side has heard of.
func Combine(own, far []End, down []tipp.Link) []Route {
	var pairs []Route
	for _, src := range own {
		for _, dst := range far {
			if r, ok := join(src, dst); ok {
				r.Broken = broken(r.Path, down)
				pairs = append(pairs, r)
			}
		}
	}
	slices.SortFunc(pairs, Route.compare)
	var routes []Route
	index := map[string]int{}
	for _, r := range pairs {
		if i, seen := index[r.Key()]; seen {
			routes[i].Pairs = append(routes[i].Pairs, r.Pair())
		} else {
			index[r.Key()], routes = len(routes), append(routes, r)
		}
	}
	return routes
}

func join(src, dst End) (Route, bool) {
	r := Route{Pairs: []Pair{{src.Addr, dst.Addr}}, far: dst.Priority, own: src.Priority, Described: len(dst.Hops) > 0, Verified: src.Verified && dst.Verified}
	var ok bool
	if r.Partial = len(dst.Path) == 0; r.Partial {
		r.Path, ok = slices.Clone(src.Path), !src.Peering() && addressing.Global().Contains(dst.Addr)
		slices.Reverse(r.Path)
	} else if src.Ordinary {
		r.Path, ok = slices.Concat(src.Path, dst.Path), !dst.Peering()
	} else if r.Path, ok = addressing.Route(src.Segment, dst.Segment); ok {
		r.mixed = !src.Path[0].Is(dst.Path[0]) || !src.Peer.Is(dst.Peer)
	}
	if ok {
		r.AcrossCore = !src.Ordinary && !src.Peering() && !slices.ContainsFunc(src.Path, dst.Path.Contains)
		crossed := hops(src, dst, r.Path)
		r.Cost, r.MTU, r.Tags = tipp.Total(crossed)
		r.declare(src, dst)
		r.Draining = slices.ContainsFunc(crossed, draining)
	}
	if way := cmp.Or(src.Way, dst.Way); ok && way != nil {
		// A packet has room for one transit, which must lie between its two ends.
		ok = !r.Partial && (src.Way == nil && climbsPast(src, dst) || dst.Way == nil && climbsPast(dst, src))
		r.Transit, r.MTU = way.At, max(1280, r.MTU-valley.Size)
	}
	return r, ok
}

// climbsPast reports whether a plain chain has neither another's transit nor any domain after it.
func climbsPast(plain, other End) bool {
	at := other.Path.Index(other.Way.At)
	return at >= 0 && !slices.ContainsFunc(other.Path[at:], plain.Path.Contains)
}

// hops returns what a route crosses of two chains. Each end of a peering gives
// it a cost, and the higher counts, so that both hosts reckon the same.
func hops(src, dst End, route addressing.Path) []tipp.Hop {
	var crossed []tipp.Hop
	var peering uint32
	for _, end := range []End{src, dst} {
		for i, hop := range end.Hops {
			switch above := slices.Concat(addressing.Path{end.Peer}, end.Path)[i]; {
			case !route.Contains(end.Path[i]):
				continue
			case above == "": // the top of a global chain, where an ordinary uplink has its link
			case !crosses(route, tipp.Link{From: end.Path[i], To: above}): // the route turns here
				hop = tipp.Hop{Tags: hop.Tags, MTU: math.MaxInt}
			case i == 0:
				peering, hop.Cost = max(peering, hop.Cost), 0
			}
			crossed = append(crossed, hop)
		}
	}
	return append(crossed, tipp.Hop{Cost: peering, MTU: math.MaxInt})
}

func crosses(route addressing.Path, link tipp.Link) bool {
	from, to := route.Index(link.From), route.Index(link.To)
	return from >= 0 && to >= 0 && max(from-to, to-from) == 1
}

func broken(route addressing.Path, down []tipp.Link) tipp.Link {
	if i := slices.IndexFunc(down, func(l tipp.Link) bool { return crosses(route, l) }); i >= 0 {
		return down[i]
	}
	return tipp.Link{}
}

// overlap counts the domains and the links that two routes share.
func overlap(a, b addressing.Path) (shared int) {
	for i, d := range a {
		if b.Contains(d) {
			shared++
		}
		if i > 0 && crosses(b, tipp.Link{From: a[i-1], To: d}) {
			shared++
		}
	}
	return shared
}
