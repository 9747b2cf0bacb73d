package sim

import (
	"cmp"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"os"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/forwarder"
	"github.com/nira/nira/internal/fib"
	"github.com/nira/nira/internal/sim/census"
	"github.com/nira/nira/internal/sim/graph"
	"github.com/nira/nira/internal/speaker"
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
	t *rapid.T
}

// newWorld draws a topology. A budget of 0 is one that never binds.
func newWorld(t *rapid.T, budget int) world {
	file, err := graph.Parse("random", topology.Generate(rapid.Uint64().Draw(t, "topology"), rapid.IntRange(2, 14).Draw(t, "domains")))
	if err != nil {
		t.Fatal(err)
	}
	g, err := file.Graph(0, &speaker.Budget{Global: cmp.Or(budget, 64), Peering: cmp.Or(budget, 64)})
	if err != nil {
		t.Fatal(err)
	}
	random := rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "delays"), 0))
	n := New(g, func(*Link) time.Duration { return time.Duration(1+random.IntN(110)) * time.Millisecond })
	n.Start()
	return world{n, t}
}

func (w world) named(name addressing.Domain) *domain {
	i, _ := w.Graph.Find(name)
	return &w.domains[i]
}

// linkUp takes the Core for a full mesh that never fails.
func (w world) linkUp(a, b addressing.Domain) bool {
	e := w.named(a).ends[b]
	return e == nil || e.link.Up()
}

type tables map[addressing.Domain]*forwarder.Tables

func (w world) tables() tables {
	all := tables{}
	for i, d := range w.Graph.Domains {
		all[d.Name] = fib.Build(w.Speaker(i))
		for _, other := range w.Graph.Domains {
			if d.Core() && other.Core() && other.Name != d.Name {
				all[d.Name].Routing.Set(other.Prefix, forwarder.NextHop{Action: forwarder.Forward, Neighbour: other.Name})
			}
		}
	}
	return all
}

// walk follows a packet until a domain delivers or drops it, or it returns to one
// that it has passed. It returns the domains, and the last one's next hop.
func (t tables) walk(from addressing.Domain, src, dst netip.Addr) (addressing.Path, forwarder.NextHop) {
	for path := (addressing.Path{from}); ; {
		next := t[path[len(path)-1]].Lookup(src, dst)
		if next.Action != forwarder.Forward || next.Down || path.Contains(next.Neighbour) {
			return path, next
		}
		path = append(path, next.Neighbour)
	}
}

// shake fails and restores links, faster than the news of it can spread.
func (w world) shake() {
	if len(w.Links) == 0 {
		return
	}
	for range rapid.IntRange(0, 25).Draw(w.t, "events") {
		l := w.Links[rapid.IntRange(0, len(w.Links)-1).Draw(w.t, "link")]
		w.SetLink(l, !l.Up())
		w.Run(time.Duration(rapid.IntRange(0, 200).Draw(w.t, "pause")) * time.Millisecond)
	}
}

func (w world) settle() {
	if w.Run(time.Hour); !w.Idle() || w.err != nil {
		w.t.Fatalf("not converged after an hour: %v", w.err)
	}
}

func (w world) chains() (all []tipp.Chain) {
	for _, d := range w.Graph.Domains {
		all = append(all, w.named(d.Name).speaker.Chains()...)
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
		chains, tables := w.chains(), w.tables()
		for _, src := range chains {
			for _, dst := range chains {
				w.checkPair(tables, src, dst)
			}
		}
	})
}

func (w world) checkPair(tables tables, src, dst tipp.Chain) {
	route, isRoute := addressing.Route(src.Segment, dst.Segment)
	path, last := tables.walk(holder(src), host(src), host(dst))
	if last.Action == forwarder.Forward && !last.Down {
		w.t.Fatalf("%v to %v loops after %v", src.Path, dst.Path, path)
	}
	working := 1
	for working < len(route) && w.linkUp(route[working-1], route[working]) {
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
		if back := tables[path[i]].Lookup(host(dst), host(src)); back.Neighbour != path[i-1] || !tables[path[i]].Accepts(path[i-1], host(src), host(dst)) {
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

		for _, l := range w.Links {
			w.SetLink(l, true)
		}
		w.settle()
		w.checkUpGraphs()
		for _, d := range w.Graph.Domains {
			w.checkBudget(d, budget)
		}
	})
}

// A domain knows the truth of each link that it can reach over a working chain,
// and nothing of any other.
func (w world) checkUpGraphs() {
	for _, d := range w.Graph.Domains {
		speaker, reachable := w.named(d.Name).speaker, map[tipp.Link]bool{}
		for _, c := range speaker.Chains() {
			for _, l := range tipp.Links(c.Segment) {
				up := w.linkUp(l.From, l.To)
				reachable[l] = true
				if got := speaker.UpGraph().State(l); got != map[bool]tipp.State{true: tipp.Up, false: tipp.Down}[up] {
					w.t.Fatalf("%s believes that %v on %v is %s; up is %v", d.Name, l, c.Path, got, up)
				}
				if !up {
					break
				}
			}
		}
		if len(speaker.UpGraph().Records()) != len(reachable) {
			w.t.Fatalf("%s has %d link records, and can reach %d links", d.Name, len(speaker.UpGraph().Records()), len(reachable))
		}
	}
}

// A domain holds as much as it is offered, up to its budget.
func (w world) checkBudget(d graph.Domain, budget int) {
	offered, held := map[bool]int{}, map[bool]int{}
	for _, p := range d.Providers {
		for _, c := range w.Speaker(p.Provider).Chains() {
			offered[c.Peering()]++
		}
	}
	for _, c := range w.named(d.Name).speaker.Chains() {
		if len(c.Path) > 1 {
			held[c.Peering()]++
		}
	}
	for _, peering := range []bool{false, true} {
		if want := min(offered[peering], d.Budget.Global); held[peering] != want {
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

// The census shares no code with TIPP or the tables.
func TestTheCensusCountsWhatARunHolds(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		w := newWorld(t, 0)
		w.settle()
		tables := w.tables()
		for i, want := range census.Take(w.Graph) {
			got, name := census.Of(w.Speaker(i)), w.Graph.Domains[i].Name
			for _, table := range []*forwarder.Table{&tables[name].Uphill, &tables[name].Downhill, &tables[name].Bridge} {
				got.Entries += int64(len(maps.Collect(table.All())))
			}
			if fmt.Sprint(got) != fmt.Sprint(want) {
				t.Fatalf("%s holds %+v, and the census says %+v", name, got, want)
			}
		}
	})
}

// Offers come in any order, and links fail meanwhile.
func TestABudgetAddsNoSinglePointOfFailure(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		w := newWorld(t, 3)
		w.shake()
		w.Run(time.Minute) // so that some choices have settled
		for _, l := range w.Links {
			w.SetLink(l, true)
		}
		w.settle()
		for i, want := range census.Take(w.Graph) {
			if got := census.Of(w.Speaker(i)); fmt.Sprint(got.Weak) != fmt.Sprint(want.Weak) {
				t.Fatalf("%s depends on %v, and need only on %v", w.Graph.Domains[i].Name, got.Weak, want.Weak)
			}
		}
	})
}

func TestConnect(t *testing.T) {
	const rtt = 100 * time.Millisecond
	for name, c := range map[string]struct {
		fates       [Routes]Fate
		check       bool
		least, most time.Duration
	}{
		"all is well":         {[Routes]Fate{}, false, rtt, rtt},
		"a probe goes first":  {[Routes]Fate{}, true, 2 * rtt, 2 * rtt},
		"a router reports":    {[Routes]Fate{Reported}, false, 2 * rtt, 3 * rtt},
		"three are silent":    {[Routes]Fate{Lost, Lost, Lost}, false, 3 * rtt, 4 * rtt},
		"the probe is lost":   {[Routes]Fate{Lost}, true, 3 * rtt, 4 * rtt},
		"only a spare is bad": {[Routes]Fate{1: Lost}, false, rtt, rtt},
	} {
		if got, ok := Connect(c.fates, rtt, c.check); !ok || got < c.least || got > c.most {
			t.Errorf("%s: took %s, %v", name, got, ok)
		}
	}
	if _, ok := Connect([Routes]Fate{Lost, Lost, Reported, Lost}, rtt, false); ok {
		t.Error("connected with no route")
	}
}
