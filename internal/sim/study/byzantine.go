package study

import (
	"cmp"
	"context"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/sim"
)

// This file is the promise of Perlman's thesis: one honest route is enough.

const (
	pairsPerRun = 20
	// A search that has not settled in searchLimit has failed.
	searchLimit = 10 * time.Minute
)

// Byzantine is two experiments on the same pairs of hosts. In one, every domain off a random route
// misbehaves. In the other only one does, which is on the preferred route.
type Byzantine struct {
	AllButOneRoute Searches `json:"all_but_one_route"`
	OneDomain      Searches `json:"one_domain"`
}

// Searches is one experiment.
type Searches struct {
	Pairs int `json:"pairs"`
	// Settled is how many ended on an honest route.
	Settled int    `json:"settled"`
	Routes  Spread `json:"routes"`
	// Tries counts the routes that carried traffic, with the honest one. InOrder is
	// how many it would take to try each in the order of preference.
	Tries   Spread `json:"tries"`
	InOrder Spread `json:"tries_in_order"`
	MS      Spread `json:"ms"`
}

func (s *Study) ends(domain int) (ends []choice.End) {
	for _, c := range s.network.Speaker(domain).Chains() {
		ends = append(ends, choice.End{Addr: addressing.Address(c.Prefix, 1, 1), Segment: c.Segment, Priority: choice.Priority(c, nil), Hops: c.Hops})
	}
	return ends
}

func misconduct(random *rand.Rand) sim.Conduct {
	return 1 + sim.Conduct(random.IntN(int(sim.Conducts-1)))
}

// corrupt makes every domain misbehave that is not on one random route.
func corrupt(routes []choice.Route, random *rand.Rand) map[addressing.Domain]sim.Conduct {
	conduct := map[addressing.Domain]sim.Conduct{}
	for _, r := range routes {
		for _, d := range r.Path {
			conduct[d] = misconduct(random)
		}
	}
	for _, d := range routes[random.IntN(len(routes))].Path {
		conduct[d] = sim.Honest
	}
	return conduct
}

// corruptOne picks a domain of the first route that another avoids, if there is one.
func corruptOne(routes []choice.Route, random *rand.Rand) map[addressing.Domain]sim.Conduct {
	for _, i := range random.Perm(len(routes[0].Path)) {
		if d := routes[0].Path[i]; slices.ContainsFunc(routes, func(r choice.Route) bool { return !r.Path.Contains(d) }) {
			return map[addressing.Domain]sim.Conduct{d: misconduct(random)}
		}
	}
	return nil
}

// byzantine returns nil if it finds no pair with a choice of routes.
func (s *Study) byzantine(ctx context.Context, addressed []int) (*Byzantine, error) {
	var pairs [][]choice.Route
	random, want := rand.New(rand.NewPCG(s.Seed, 0)), pairsPerRun*s.Runs
	for draws := 0; len(pairs) < want && draws < 10*want; draws++ {
		from, to := addressed[random.IntN(len(addressed))], addressed[random.IntN(len(addressed))]
		if routes := choice.Combine(s.ends(from), s.ends(to), nil); len(routes) > 1 {
			pairs = append(pairs, routes)
		}
	}
	if len(pairs) == 0 {
		return nil, nil
	}
	all, err := s.searches(ctx, pairs, corrupt)
	one, oneErr := s.searches(ctx, pairs, corruptOne)
	return &Byzantine{all, one}, cmp.Or(err, oneErr)
}

func (s *Study) searches(ctx context.Context, pairs [][]choice.Route, corrupt func([]choice.Route, *rand.Rand) map[addressing.Domain]sim.Conduct) (Searches, error) {
	column := func() []int64 { return make([]int64, len(pairs)) }
	settled, routes, tries, inOrder, ms := column(), column(), column(), column(), column()
	err := parallel(ctx, len(pairs), func(i int) error {
		random := rand.New(rand.NewPCG(s.Seed, uint64(i)<<32))
		search := sim.NewSearch(pairs[i], corrupt(pairs[i], random), random)
		if search.Settle(searchLimit) {
			settled[i] = 1
		}
		routes[i], tries[i], ms[i] = int64(len(pairs[i])), int64(search.Tries), search.Since.Milliseconds()
		inOrder[i] = 1 + int64(slices.IndexFunc(pairs[i], func(r choice.Route) bool { return search.IsHonest(r.Path) }))
		return nil
	})
	return Searches{len(pairs), int(spread(settled).Sum), spread(routes), spread(tries), spread(inOrder), spread(ms)}, err
}
