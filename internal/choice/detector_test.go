package choice

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/nira/nira/tipp"
)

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
