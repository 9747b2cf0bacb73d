package sim

import (
	"flag"
	"math/rand/v2"
	"net/netip"
	"os"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/forwarder"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/topology"
	"github.com/nira/nira/tipp"
)

// The seed is fixed unless -rapid.seed gives another.
func TestMain(m *testing.M) {
	_ = flag.Set("rapid.seed", "6472")
	_ = flag.Set("rapid.nofailfile", "true")
	os.Exit(m.Run())
}

type world struct {
	*Network
	t        *rapid.T
	topology *topology.Topology
	fallible []topology.Link
}

// newWorld draws a topology. A budget of 0 is one that never binds.
func newWorld(t *rapid.T, budget int) world {
	top, err := topology.Parse("random", topology.Generate(rapid.Uint64().Draw(t, "topology"), rapid.IntRange(2, 14).Draw(t, "domains")))
	if err != nil {
		t.Fatal(err)
	}
	if budget == 0 {
		budget = tipp.MaxChains / 2
	}
	for i := range top.Domains {
		top.Domains[i].Budget = config.Budget{Global: &budget, Peering: &budget}
	}
	random := rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "delays"), 0))
	n, err := New(top, func() time.Duration { return time.Duration(1+random.IntN(110)) * time.Millisecond })
	if err != nil {
		t.Fatal(err)
	}
	fallible := slices.DeleteFunc(slices.Clone(top.Links), func(l topology.Link) bool { return l.Kind == topology.Core || l.Kind == topology.LAN })
	return world{n, t, top, fallible}
}

// shake fails and restores links, faster than the news of it can spread.
func (w world) shake() {
	if len(w.fallible) == 0 {
		return
	}
	for range rapid.IntRange(0, 25).Draw(w.t, "events") {
		l := w.fallible[rapid.IntRange(0, len(w.fallible)-1).Draw(w.t, "link")]
		w.SetLink(l.Between[0], l.Between[1], !w.LinkUp(l.Between[0], l.Between[1]))
		w.Run(time.Duration(rapid.IntRange(0, 200).Draw(w.t, "pause")) * time.Millisecond)
	}
}

func (w world) settle() {
	if w.Run(time.Hour); !w.Idle() || w.Err() != nil {
		w.t.Fatalf("not converged after an hour: %v", w.Err())
	}
}

func (w world) chains() (all []tipp.Chain) {
	for _, d := range w.topology.Domains {
		all = append(all, w.Speaker(d.Name).Chains()...)
	}
	return all
}

func holder(c tipp.Chain) addressing.Domain { return c.Path[len(c.Path)-1] }

func host(c tipp.Chain) netip.Addr { return addressing.Address(c.Prefix, 1, 1) }

func budgets(t *testing.T, property func(world, int)) {
	for name, budget := range map[string]int{"unbounded": 0, "budget 1": 1, "budget 2": 2} {
		t.Run(name, rapid.MakeCheck(func(t *rapid.T) { property(newWorld(t, budget), budget) }))
	}
}

// The three properties of the paper's section IV-C, for every pair of addresses.
func TestForwarding(t *testing.T) {
	budgets(t, func(w world, _ int) {
		w.settle()
		w.shake()
		w.settle()
		chains := w.chains()
		for _, src := range chains {
			for _, dst := range chains {
				w.checkPair(src, dst)
			}
		}
	})
}

func (w world) checkPair(src, dst tipp.Chain) {
	route, isRoute := addressing.Route(src.Segment, dst.Segment)
	path, last := w.Walk(holder(src), host(src), host(dst))
	if last.Action == forwarder.Forward && !last.Down {
		w.t.Fatalf("%v to %v loops after %v", src.Path, dst.Path, path)
	}
	working := 1
	for working < len(route) && w.LinkUp(route[working-1], route[working]) {
		working++
	}
	switch {
	case !isRoute && last.Action == forwarder.Self:
		w.t.Fatalf("%v to %v is no route, yet arrives by %v", src.Path, dst.Path, path)
	case isRoute && !path.Equal(route[:working]):
		w.t.Fatalf("the packet takes %v; its route is %v, of which %d domains can be reached", path, route, working)
	case isRoute && working == len(route) && last.Action != forwarder.Self:
		w.t.Fatalf("(i) the route %v works, but ends in %v", route, last)
	case isRoute && working < len(route) && (!last.Down || last.Neighbour != route[working]):
		w.t.Fatalf("(ii) the route %v fails before %s, but the drop is put down to %+v", route, route[working], last)
	}
	for i := 1; i < len(path); i++ {
		if back := w.Tables(path[i]).Lookup(host(dst), host(src)); back.Neighbour != path[i-1] || !w.Tables(path[i]).Accepts(path[i-1], host(src), host(dst)) {
			w.t.Fatalf("(iii) on %v, %s sends the reversed pair to %v", path, path[i], back)
		}
	}
}

// Failures begin while prefixes are still being handed out.
func TestLinkStateConverges(t *testing.T) {
	budgets(t, func(w world, budget int) {
		w.Run(time.Duration(rapid.IntRange(0, 2000).Draw(w.t, "head start")) * time.Millisecond)
		w.shake()
		w.settle()
		w.checkUpGraphs()

		for _, l := range w.fallible {
			w.SetLink(l.Between[0], l.Between[1], true)
		}
		w.settle()
		w.checkUpGraphs()
		for _, d := range w.topology.Domains {
			w.checkBudget(d, budget)
		}
	})
}

// A domain knows the truth of each link that it can reach over a working chain,
// and nothing of any other.
func (w world) checkUpGraphs() {
	for _, d := range w.topology.Domains {
		speaker, reachable := w.Speaker(d.Name), map[tipp.Link]bool{}
		for _, c := range speaker.Chains() {
			for _, l := range tipp.Links(c.Segment) {
				up := w.LinkUp(l.From, l.To)
				reachable[l] = true
				if got := speaker.UpGraph().State(l); got != map[bool]tipp.State{true: tipp.Up, false: tipp.Down}[up] {
					w.t.Fatalf("%s believes that %v on %v is %s; up is %v", d.Name, l, c.Path, got, up)
				}
				if !up {
					break
				}
			}
		}
		if speaker.UpGraph().Len() != len(reachable) {
			w.t.Fatalf("%s has %d link records, and can reach %d links", d.Name, speaker.UpGraph().Len(), len(reachable))
		}
	}
}

// A domain holds as much as it is offered, up to its budget.
func (w world) checkBudget(d topology.Domain, budget int) {
	offered, held := map[bool]int{}, map[bool]int{}
	for _, p := range d.Providers {
		for _, c := range w.Speaker(p).Chains() {
			offered[c.Peering()]++
		}
	}
	for _, c := range w.Speaker(d.Name).Chains() {
		if len(c.Path) > 1 {
			held[c.Peering()]++
		}
	}
	for _, peering := range []bool{false, true} {
		if want := min(offered[peering], *d.Budget.Global); held[peering] != want {
			w.t.Fatalf("%s holds %d prefixes (peering: %v) of %d offered, with a budget of %d", d.Name, held[peering], peering, offered[peering], budget)
		}
	}
}

func TestFailuresRenumberNobody(t *testing.T) {
	budgets(t, func(w world, _ int) {
		w.settle()
		before := w.chains()
		w.shake()
		w.settle()
		if after := w.chains(); !slices.EqualFunc(before, after, func(a, b tipp.Chain) bool { return a.Equal(b.Segment) }) {
			w.t.Fatalf("before: %v\nafter: %v", before, after)
		}
	})
}
