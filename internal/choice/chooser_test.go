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

const (
	peering = "N1 R2 R3 N3"
	viaR1   = "N1 R1 B1 R3 N3"
)

func end(host, n, priority int, chain, peer string) End {
	e := End{Addr: netip.MustParseAddr(fmt.Sprintf("3fff:%d::%d", host, n)), Priority: priority}
	for name := range strings.SplitSeq(chain, "/") {
		e.Path = append(e.Path, addressing.Domain(name))
	}
	e.Peer = addressing.Domain(peer)
	return e
}

func example(down ...tipp.Link) []Route {
	return Combine(
		[]End{end(1, 1, 20, "B1/R1/N1", ""), end(1, 2, 20, "B1/R2/N1", ""), end(1, 3, 10, "R2/N1", "R3")},
		[]End{end(2, 1, 20, "B1/R3/N3", ""), end(2, 2, 20, "B2/R3/N3", ""), end(2, 3, 10, "R3/N3", "R2")}, down)
}

// rig is a Chooser on a virtual clock, in steps of 100 µs.
type rig struct {
	Chooser
	now      time.Time
	rtt      func(path string) time.Duration // zero loses the packet
	answers  []answer
	deadline time.Time
	probes   int
	switches []Switch
	frozen   bool // the process is not running
}

type answer struct {
	pair      Pair
	sent, due time.Time
}

func newRig(routes []Route) *rig {
	r := &rig{now: time.Unix(1000, 0)}
	r.fail("nothing")
	r.SetRoutes(routes)
	r.Check(r.now)
	r.run(time.Second, false)
	r.switches, r.probes = nil, 0
	return r
}

func (r *rig) fail(domain string) {
	r.rtt = func(path string) time.Duration {
		if strings.Contains(path, domain) {
			return 0
		}
		return time.Millisecond
	}
}

func (r *rig) send(pair Pair) {
	if rtt := r.rtt(r.byPair[pair].Path.Join(" ")); rtt > 0 {
		r.answers = append(r.answers, answer{pair, r.now, r.now.Add(rtt)})
	}
}

// run returns the longest time without an answer on the active route. Traffic is 1 kHz.
func (r *rig) run(d time.Duration, traffic bool) (longest time.Duration) {
	heard := r.now
	for tick := range d / (100 * time.Microsecond) {
		if r.now = r.now.Add(100 * time.Microsecond); r.frozen {
			continue
		}
		event := tick == 0
		r.answers = slices.DeleteFunc(r.answers, func(a answer) bool {
			if a.due.After(r.now) {
				return false
			}
			if r.Answered(r.now, a.pair, a.sent); r.byPair[a.pair] == r.active {
				heard = r.now
			}
			event = true
			return true
		})
		if route, ok := r.Active(); traffic && ok && tick%10 == 0 {
			r.Sent(r.now)
			r.send(route.Pair())
			event = true
		}
		if event || !r.deadline.IsZero() && !r.deadline.After(r.now) {
			r.step()
		}
		longest = max(longest, r.now.Sub(heard))
	}
	return longest
}

func (r *rig) step() {
	out := r.Step(r.now)
	if r.deadline = out.Deadline; !r.deadline.IsZero() && !r.deadline.After(r.now) {
		panic("a deadline that has passed would spin the daemon")
	}
	for _, pair := range out.Probes {
		r.probes++
		r.send(pair)
	}
	if out.Switch != nil {
		r.switches = append(r.switches, *out.Switch)
	}
}

func (r *rig) expect(t *testing.T, want ...string) {
	t.Helper()
	var got []string
	for _, s := range r.switches {
		got = append(got, fmt.Sprintf("%s: %s", s.Cause, s.To.Path.Join(" ")))
	}
	if r.switches = nil; !slices.Equal(got, want) {
		t.Fatalf("the switches are %q, want %q", got, want)
	}
}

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

func TestAnIdlePeerCostsNothing(t *testing.T) {
	r := newRig(example())
	r.fail("R2")
	r.run(100*time.Millisecond, true)
	r.run(5*time.Second, false)
	before := r.probes
	if r.run(10*time.Second, false); r.probes != before || !r.deadline.IsZero() {
		t.Errorf("%d probes, and a deadline of %v", r.probes-before, r.deadline)
	}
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

func TestAnICMPErrorStartsProbesAndDecidesNothing(t *testing.T) {
	r := newRig(example())
	pair := r.active.Pair()
	for range 1000 {
		r.Unreachable(r.now, pair, "forged")
		r.run(time.Millisecond, false)
	}
	if r.expect(t); r.probes == 0 || r.probes > 60 {
		t.Errorf("1,000 forged errors caused %d probes", r.probes)
	}
	r.run(time.Second, false)
	r.fail("R2")
	r.Unreachable(r.now, pair, "the link R2-R3 is down")
	r.run(20*time.Millisecond, false)
	r.expect(t, "icmp: "+viaR1)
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

func TestLossAndDistanceAreNotFailure(t *testing.T) {
	r, random := newRig(nil), rand.New(rand.NewPCG(1, 1))
	r.rtt = func(path string) time.Duration {
		if random.IntN(100) < 2 {
			return 0
		} else if path == peering {
			return 100 * time.Millisecond
		}
		return 10 * time.Millisecond
	}
	r.SetRoutes(example())
	r.Check(r.now)
	r.run(time.Second, false)
	for range 200 { // sparse traffic, where each loss starts a trial
		r.run(time.Millisecond, true)
		r.run(300*time.Millisecond, false)
	}
	r.expect(t, ": "+peering)
}

func TestARouteLeftForItsLossIsMeasuredUntilThatEnds(t *testing.T) {
	r, lose := newRig(example()), 0
	r.rtt = func(path string) time.Duration {
		if path == peering && lose > 0 {
			lose--
			return 0
		}
		return time.Millisecond
	}
	r.Survey(r.now)
	r.run(time.Second, false)
	lose = probesPerTrial - 1 // a blip, which ends just in time
	r.Hint(r.now)
	r.run(time.Second, false)
	r.expect(t, "recovery: "+viaR1)
	r.probes = 0
	if r.run(time.Minute, false); r.probes > 0 {
		t.Errorf("an idle peer got %d probes", r.probes)
	}
	lose = 2 * probesPerTrial // an outage meanwhile
	r.run(20*time.Second, true)
	if r.expect(t, "recovery: "+peering); r.probes > 50 {
		t.Errorf("the return took %d probes", r.probes)
	}
	r.probes = 0
	if r.run(5*time.Second, true); r.probes > 0 {
		t.Errorf("%d probes followed the return", r.probes)
	}
}

func TestAStallIsNotFailure(t *testing.T) {
	r := newRig(example())
	r.fail("N1") // every route, as when the LAN drops out
	r.run(2*time.Second, true)
	r.switches = nil
	r.fail("nothing")
	if r.run(2*time.Second, true); r.active.Path.Join(" ") != peering || r.active.failures != 0 {
		t.Errorf("on %v, with %d failures", r.active.Path, r.active.failures)
	}

	// The answers are there, but the process has not been run to read them.
	r = newRig(example())
	r.rtt = func(path string) time.Duration {
		if path == peering {
			return 65 * time.Millisecond
		}
		return time.Millisecond
	}
	r.Survey(r.now)
	r.run(10*time.Millisecond, false)
	r.frozen = true
	r.run(50*time.Millisecond, false)
	r.frozen = false
	r.run(time.Second, false)
	r.expect(t)
}

func TestARouteThatKeepsStallingIsLeftOnlyOnce(t *testing.T) {
	for _, stall := range []time.Duration{60 * time.Millisecond, 300 * time.Millisecond} { // the longer outlasts a retry
		r := newRig(example())
		r.rtt = func(path string) time.Duration { // it holds its packets at the start of each second
			if path == peering {
				return time.Millisecond + max(0, stall-time.Duration(r.now.Nanosecond()))
			}
			return time.Millisecond
		}
		r.run(2*graceTime, true)
		r.expect(t, "timeout: "+viaR1, "recovery: "+peering)

		r.fail("nothing")
		r.run(graceTime, true)
		if r.fail("R2"); r.run(time.Second, true) > 30*time.Millisecond {
			t.Errorf("the allowance for a stall of %v did not end", stall)
		}
	}
}

func TestTheSearchWidensUntilARouteAnswers(t *testing.T) {
	var own, far []End
	for i := range 8 {
		own, far = append(own, end(1, i, 20, fmt.Sprintf("B/P%d/N1", i), "")), append(far, end(2, i, 20, fmt.Sprintf("B/Q%d/N3", i), ""))
	}
	r := newRig(Combine(own, far, nil))
	r.fail("P0")
	if gap := r.run(time.Second, true); gap > 50*time.Millisecond {
		t.Errorf("a silence of %s", gap)
	}
	r.expect(t, "timeout: N1 P1 B Q0 N3")
}

func TestANewConnectionWaitsOnlyForEvidence(t *testing.T) {
	r := newRig(example())
	r.fail("R2")
	checked := r.now
	r.Check(checked)
	for r.run(time.Millisecond, false); !r.Ready(r.now, checked); {
		r.run(time.Millisecond, false)
	}
	if r.expect(t, "timeout: "+viaR1); r.now.Sub(checked) > 35*time.Millisecond {
		t.Errorf("waited %s", r.now.Sub(checked))
	}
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

func TestARoutineTrialOfASoundRouteIsOneProbe(t *testing.T) {
	r, dead := newRig(example()), ""
	r.rtt = func(path string) time.Duration {
		if path == dead {
			return 0
		}
		return 30 * time.Millisecond
	}
	r.SetPolicy(Policy{{Order: []Metric{Latency}}})
	r.run(30*time.Second, true)
	r.probes = 0
	if r.run(10*samplePeriod, true); r.probes != 10*len(r.candidates) {
		t.Errorf("%d probes for 10 samples of %d routes", r.probes, len(r.candidates))
	}
	spare := r.ranked()[len(r.candidates)-1]
	dead = spare.Path.Join(" ")
	if r.run(samplePeriod+2*alone, true); spare.verdict != tipp.Down || spare.fall.last.Equal(spare.fall.first) {
		t.Errorf("a dead route is %s, after %+v", spare.verdict, spare.fall)
	}
}

func TestASlowStartIsNotHeldAgainstARoute(t *testing.T) {
	r := newRig(example())
	r.SetPolicy(Policy{{Order: []Metric{Latency, Hops}}})
	for _, phase := range []struct{ peering, others int }{{5000, 5000}, {1100, 300}, {300, 300}} {
		r.rtt = func(path string) time.Duration {
			return time.Duration(map[bool]int{true: phase.peering, false: phase.others}[path == peering]) * time.Microsecond
		}
		r.run(10*time.Second, true)
	}
	if r.active.Path.Join(" ") != peering {
		t.Errorf("on %v, since %s", r.active.Path, r.Why())
	}
}

func TestAWaitForNeighbourDiscoveryDoesNotSlowRecovery(t *testing.T) {
	for _, rtt := range []time.Duration{time.Millisecond, 100 * time.Millisecond} {
		recovery := func(wait time.Duration) (took time.Duration) {
			r := &rig{now: time.Unix(1000, 0)}
			found := r.now.Add(wait)
			r.rtt = func(string) time.Duration { return max(0, found.Sub(r.now)) + rtt }
			r.SetRoutes(example())
			r.Check(r.now)
			r.run(2*time.Second, false)
			r.switches = nil
			r.rtt = func(path string) time.Duration { return map[bool]time.Duration{true: rtt}[path != peering] }
			for ; len(r.switches) == 0 && took < 10*time.Second; took += time.Millisecond {
				r.run(time.Millisecond, true)
			}
			r.expect(t, "timeout: "+viaR1)
			return took
		}
		if usual, got := recovery(0), recovery(900*time.Millisecond); got > usual+minMargin {
			t.Errorf("on a round trip of %s, the route is left after %s, and usually after %s", rtt, got, usual)
		}
	}
}

func TestAFollowerMeasuresARememberedRoute(t *testing.T) {
	const ms, rtt = time.Millisecond, 30 * time.Millisecond
	for _, c := range []struct{ remembered, discovery time.Duration }{{rtt, 0}, {rtt, 100 * ms}, {rtt, 900 * ms}, {900 * ms, 0}} {
		r, memory := &rig{now: time.Unix(1000, 0)}, Memory{}
		found := r.now.Add(c.discovery)
		r.rtt = func(string) time.Duration { return max(0, found.Sub(r.now)) + rtt }
		for _, route := range example() {
			memory[route.Key()] = Past{RTT: c.remembered}
		}
		r.Recall(memory)
		r.SetRoutes(example())
		r.Follow(r.now, r.candidates[0].Pair())
		r.Heard(r.now)
		r.run(2500*ms, false)
		if got := r.active.timeout(); r.probes == 0 || got > rtt+2*minMargin {
			t.Errorf("%s remembered, %s of neighbour discovery: after %d probes the timeout is %s", c.remembered, c.discovery, r.probes, got)
		}
	}
}

func TestWhatIsLearnedGuidesANewChooser(t *testing.T) {
	r, random := newRig(example()), rand.New(rand.NewPCG(3, 3))
	r.rtt = func(path string) time.Duration {
		return map[bool]time.Duration{false: time.Millisecond}[path == peering && random.IntN(10) < 3]
	}
	for range 100 {
		r.Survey(r.now)
		r.run(50*time.Millisecond, false)
	}
	next := &rig{now: r.now.Add(time.Hour)}
	next.fail("nothing")
	next.Recall(r.Memory())
	next.SetRoutes(example())
	next.Check(next.now)
	next.run(time.Second, false)
	next.expect(t, ": "+viaR1)
	if last := next.Routes()[4]; last.Loss < 0.2 || last.Loss > 0.4 {
		t.Errorf("the loss of %v is %.2f", last.Path, last.Loss)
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

func TestASlowPeerIsGivenLongerAndADeadOneIsStillFound(t *testing.T) {
	r := newRig(example())
	probesFor := func(answerAfter time.Duration) int {
		r.probes = 0
		r.Sent(r.now)
		r.run(answerAfter, false)
		r.Acknowledged(r.now)
		r.run(time.Second, false)
		return r.probes
	}
	if first, second := probesFor(40*time.Millisecond), probesFor(40*time.Millisecond); first == 0 || second > 0 {
		t.Errorf("two late answers cost %d and %d probes", first, second)
	}
	for range 200 {
		probesFor(time.Millisecond)
	}
	if r.fail("R2"); r.run(time.Second, true) > 30*time.Millisecond {
		t.Error("the allowance did not wear off")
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
