package choice

import (
	"math/rand/v2"
	"testing"
	"time"
)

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
