package study

import (
	"math"
	"math/rand/v2"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/sim/graph"
	"github.com/nira/nira/tipp"
)

const sampledPairs = 50000

// Cost compares the routes between random pairs of addressed domains, under the
// budget and with every chain.
type Cost struct {
	Pairs      int       `json:"pairs"`
	Budgeted   RouteCost `json:"budgeted"`
	EveryChain RouteCost `json:"every_chain"`
	// Kept is the share of the pairs with a peering route that still have one.
	Kept float64 `json:"peering_kept"`
	// Longer is the share of pairs whose shortest route has more links.
	Longer float64 `json:"longer"`
}

// RouteCost is one side of a Cost.
type RouteCost struct {
	// Peering is the share of pairs that hold the two halves of some peering.
	Peering float64 `json:"with_peering"`
	// Links is the mean length of a pair's shortest route. The Core counts as one.
	Links float64 `json:"mean_links"`
}

// routes is what one pair has.
type routes struct {
	peering bool
	links   int
}

func (s *Study) cost(addressed []int) *Cost {
	random, from, to := rand.New(rand.NewPCG(s.Seed, 0)), s.graph.Climber(), s.graph.Climber()
	var budgeted, every struct{ peering, links int }
	longer := 0
	for range sampledPairs {
		i := random.IntN(len(addressed))
		a, b := addressed[i], addressed[(i+1+random.IntN(len(addressed)-1))%len(addressed)]
		held, possible := heldRoutes(s.network.Speaker(a).Chains(), s.network.Speaker(b).Chains()), s.possibleRoutes(from, to, a, b)
		budgeted.peering, budgeted.links = budgeted.peering+one(held.peering), budgeted.links+held.links
		every.peering, every.links = every.peering+one(possible.peering), every.links+possible.links
		longer += one(held.links > possible.links)
	}
	mean := func(sum int) float64 { return float64(sum) / sampledPairs }
	c := &Cost{sampledPairs, RouteCost{mean(budgeted.peering), mean(budgeted.links)}, RouteCost{mean(every.peering), mean(every.links)}, 1, mean(longer)}
	if every.peering > 0 {
		c.Kept = float64(budgeted.peering) / float64(every.peering)
	}
	return c
}

func heldRoutes(from, to []tipp.Chain) routes {
	best := routes{links: math.MaxInt}
	// Two chains meet at a domain that is on both, across a peering, or across the Core.
	depths, halves, toCore := map[addressing.Domain]int{}, map[tipp.Link]int{}, math.MaxInt/2
	note := func(known int, ok bool, depth int) int {
		if ok {
			return min(known, depth)
		}
		return depth
	}
	for _, c := range to {
		for i, d := range c.Path {
			known, ok := depths[d]
			depths[d] = note(known, ok, len(c.Path)-1-i)
		}
		if far := (tipp.Link{From: c.Peer, To: c.Path[0]}); c.Peering() {
			known, ok := halves[far]
			halves[far] = note(known, ok, len(c.Path)-1)
		} else {
			toCore = min(toCore, len(c.Path)-1)
		}
	}
	for _, c := range from {
		for i, d := range c.Path {
			if down, ok := depths[d]; ok {
				best.links = min(best.links, len(c.Path)-1-i+down)
			}
		}
		if down, ok := halves[tipp.Link{From: c.Path[0], To: c.Peer}]; ok {
			best = routes{true, min(best.links, len(c.Path)+down)}
		} else if !c.Peering() {
			best.links = min(best.links, len(c.Path)+toCore)
		}
	}
	return best
}

// possibleRoutes is heldRoutes for two domains that hold every chain.
func (s *Study) possibleRoutes(from, to *graph.Climber, a, b int) routes {
	best, toCore := routes{links: math.MaxInt}, math.MaxInt/2
	for _, i := range to.Above(b) {
		if s.graph.Domains[i].Core() {
			toCore = min(toCore, int(to.Distance[i]))
		}
	}
	for _, i := range from.Above(a) {
		d, up := &s.graph.Domains[i], int(from.Distance[i])
		if to.Found(i) && s.counted[i].All > 0 {
			best.links = min(best.links, up+int(to.Distance[i]))
		}
		if d.Core() {
			best.links = min(best.links, up+1+toCore)
		}
		for _, peer := range d.Peers {
			if to.Found(peer) {
				best = routes{true, min(best.links, up+1+int(to.Distance[peer]))}
			}
		}
	}
	return best
}
