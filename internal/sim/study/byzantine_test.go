package study

import (
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/sim"
	"github.com/nira/nira/internal/sim/graph"
)

func grown(t *testing.T, seed uint64) (s *Study, addressed []int) {
	var text strings.Builder
	if err := graph.Generate(&text, seed, 300); err != nil {
		t.Fatal(err)
	}
	s = run(t, open(t, file(t, text.String()), Options{Seed: seed, Runs: 2}))
	for i, d := range s.graph.Domains {
		if !d.Core() && s.held[i].Addressed() {
			addressed = append(addressed, i)
		}
	}
	return s, addressed
}

func TestTrafficSettlesOnTheOneHonestRoute(t *testing.T) {
	for seed := range uint64(5) {
		s, addressed := grown(t, seed)
		b := must(s.byzantine(t.Context(), addressed))
		for _, e := range []Searches{b.AllButOneRoute, b.OneDomain} {
			t.Logf("seed %d: of %d routes in all, %d tried (%d if in order), %d at most; %d ms at most", seed, e.Routes.Sum, e.Tries.Sum, e.InOrder.Sum, e.Tries.Max, e.MS.Max)
			if e.Pairs != 40 || e.Settled != e.Pairs || e.Tries.Max < 2 {
				t.Errorf("%d of %d settled", e.Settled, e.Pairs)
			}
		}
		if b.OneDomain.Tries.Sum >= b.OneDomain.InOrder.Sum {
			t.Error("suspicion has saved no tries")
		}
	}
}

func TestPreferredLiarsAreTriedEverLessOften(t *testing.T) {
	s, addressed := grown(t, 9)
	random, left := rand.New(rand.NewPCG(9, 9)), 0
	for left < 4 {
		routes := choice.Combine(s.ends(addressed[random.IntN(len(addressed))]), s.ends(addressed[random.IntN(len(addressed))]), nil)
		if len(routes) < 8 {
			continue
		}
		search := sim.NewSearch(routes, corrupt(routes, random), random)
		if !search.IsHonest(routes[0].Path) {
			search.Run(5 * time.Minute)
			share := search.OnHonest.Seconds() / search.Elapsed().Seconds()
			t.Logf("%d routes, %d tries, honest for %.3f", len(routes), search.Tries, share)
			if left++; share < 0.95 {
				t.Fail()
			}
		}
	}
}
