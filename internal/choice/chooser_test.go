package choice

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/tipp"
)

func TestCombine(t *testing.T) {
	var got []string
	for _, r := range example(tipp.Link{From: "R2", To: "B1"}) {
		got = append(got, r.Path.Join(" ")+string(r.Broken.From))
	}
	if want := []string{peering, viaR1, "N1 R2 B1 R3 N3R2", "N1 R1 B1 B2 R3 N3", "N1 R2 B1 B2 R3 N3R2"}; !slices.Equal(got, want) {
		t.Errorf("got %q", got)
	}
	merged := Combine([]End{end(1, 1, 20, "B1/R2/N1", ""), end(1, 2, 20, "B2/R2/N1", "")}, []End{end(2, 1, 20, "B2/R2/N2", "")}, nil)
	if len(merged) != 1 || len(merged[0].Pairs) != 2 || merged[0].Pair().Src.String() != "3fff:1::2" {
		t.Errorf("pairs with the same domains are one route, with the same root first: %+v", merged)
	}
}

func TestSilenceMovesTrafficAndHealthBringsItBack(t *testing.T) {
	r := newRig(example())
	r.run(time.Second, true)
	if r.probes != 0 {
		t.Errorf("%d probes on a route that answers", r.probes)
	}
	r.fail("R2")
	if gap := r.run(time.Second, true); gap > 35*time.Millisecond {
		t.Errorf("a silence of %s", gap)
	}
	r.expect(t, "timeout: "+viaR1)
	r.fail("nothing")
	r.run(time.Second, true)
	r.expect(t)
	r.run(2*time.Second, true)
	r.expect(t, "recovery: "+peering)

	r.fail("R2") // a second failure doubles the wait
	r.run(50*time.Millisecond, true)
	r.fail("nothing")
	r.run(3900*time.Millisecond, true)
	r.expect(t, "timeout: "+viaR1)
	r.run(200*time.Millisecond, true)
	r.expect(t, "recovery: "+peering)
}

func TestTIPPNewsMovesTrafficWithoutWaiting(t *testing.T) {
	r := newRig(example())
	r.SetRoutes(example(tipp.Link{From: "N1", To: "R2"}))
	r.step()
	r.expect(t, "tipp: "+viaR1)
	r.SetRoutes(example())
	r.run(10*time.Millisecond, true)
	r.expect(t, "recovery: "+peering)
}

func TestViaYieldsAndAvoidDoesNot(t *testing.T) {
	r := newRig(example())
	r.SetPolicy(Policy{{Prefer: Terms{Domains: addressing.Path{"r1"}}}})
	r.run(time.Millisecond, true)
	r.fail("R1")
	r.run(time.Second, true)
	r.expect(t, "choice: "+viaR1, "timeout: "+peering)

	r.SetPolicy(Policy{{Avoid: Terms{Domains: addressing.Path{"R2"}}}})
	r.run(5*time.Second, true)
	r.expect(t, "choice: "+viaR1)
	r.SetPolicy(Policy{{Avoid: Terms{Domains: addressing.Path{"R3"}}}})
	r.run(time.Second, true)
	r.expect(t, "choice: ")
}

func TestARouteIsChargedOnlyForWhatItCrosses(t *testing.T) {
	src, dst := end(1, 1, 20, "B1/R2/N1", ""), end(2, 1, 20, "B1/R2/N2", "")
	src.Hops = []tipp.Hop{{Tags: []string{"core"}, MTU: 65535}, {Tags: []string{"eu"}, Cost: 100, MTU: 1280}, {Cost: 1, MTU: 1500}}
	dst.Hops = []tipp.Hop{src.Hops[0], src.Hops[1], {Cost: 2, MTU: 1400, LinkTags: []string{"dsl"}}}
	if r := Combine([]End{src}, []End{dst}, nil)[0]; fmt.Sprint(r.Path, r.Cost, r.MTU, r.Tags) != "[N1 R2 N2] 3 1400 [dsl eu]" {
		t.Errorf("got %+v", r)
	}
	dst.Hops = nil
	if got := (Policy{{Source: "p", MaxCost: new(9)}}).Forbids(Combine([]End{src}, []End{dst}, nil)[0]); !strings.Contains(got, "cannot be checked") {
		t.Errorf("an unknown half must fail closed: %q", got)
	}
}

func TestAnOrderByLatencyDoesNotOscillate(t *testing.T) {
	r, random, slow := newRig(example()), rand.New(rand.NewPCG(2, 2)), peering
	r.rtt = func(path string) time.Duration {
		if noise := time.Duration(random.IntN(1500)) * time.Microsecond; path == slow {
			return 28*time.Millisecond + noise
		} else if path == peering || path == viaR1 {
			return 20*time.Millisecond + noise
		}
		return 40 * time.Millisecond
	}
	r.SetPolicy(Policy{{Order: []Metric{Latency}}})
	r.run(10*time.Second, true)
	if r.switches = nil; r.active.Path.Join(" ") != viaR1 || r.Why() != "it has the lowest latency" {
		t.Fatalf("on %v, since %s", r.active.Path, r.Why())
	}
	slow = "" // now two are alike but for noise
	if r.run(time.Minute, true); len(r.switches) > 1 {
		r.expect(t)
	}
}

func TestRedundancyKeepsTwoDisjointRoutes(t *testing.T) {
	r := newRig(example())
	r.SetPolicy(Policy{{Redundant: true}})
	carriers := func() string { return fmt.Sprint(r.Carriers()[0].Path, r.Carriers()[1].Path) }
	if r.run(time.Second, true); carriers() != "["+peering+"] ["+viaR1+"]" {
		t.Errorf("got %s", carriers())
	}
	r.fail("R1") // which the traffic does not show
	if r.run(200*time.Millisecond, true); strings.Contains(carriers(), "R1") {
		t.Errorf("got %s", carriers())
	}
}

func TestARouteTakesThePairThatAServiceAdmits(t *testing.T) {
	global, peered := end(1, 1, 20, "B1/R2/N2", ""), end(1, 2, 10, "R2/N2", "R3")
	r := newRig(Combine([]End{global, peered}, []End{end(2, 1, 20, "B1/R2/N1", ""), end(2, 2, 10, "R2/N1", "R3")}, nil))
	for _, c := range []struct {
		openers []netip.Addr
		want    netip.Addr
	}{{[]netip.Addr{global.Addr}, global.Addr}, {nil, peered.Addr}} {
		r.SetPolicy(Policy{{Confinement: Confinement{Openers: c.openers}}})
		r.run(time.Second, true)
		if route, _ := r.Active(); route.Pair().Src != c.want || !r.Works() {
			t.Errorf("with the openers %v, the pair is %v", c.openers, route.Pair())
		}
	}
}
