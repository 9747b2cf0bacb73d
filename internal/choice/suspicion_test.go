package choice

import (
	"slices"
	"strings"
	"testing"
	"time"
)

func surveyed() *rig {
	r := newRig(example())
	r.Survey(r.now)
	r.run(time.Second, true)
	return r
}

func (r *rig) using() string { return r.active.Path.Join(" ") }

func (r *rig) starve() {
	r.Starved(r.now, r.active.Pair(), "it loses calls")
	r.run(2*time.Millisecond, false) // for any probe to return
}

func TestAStarvedRouteIsLeftForTheLeastSuspect(t *testing.T) {
	r := surveyed()
	r.starve()
	if len(r.switches) != 1 || r.switches[0].Cause != Data || r.switches[0].Reason != "it loses calls" || strings.Contains(r.using(), "R2") {
		t.Fatalf("got %+v", r.switches)
	}
	var names []string
	for _, s := range r.Suspects() {
		names = append(names, string(s.Domain+s.Link.From+s.Link.To))
	}
	if slices.Sort(names); !slices.Equal(names, []string{"N1R2", "R2", "R2R3"}) { // every route has the rest
		t.Errorf("the suspects are %v", names)
	}
	for _, s := range r.Routes() {
		if (s.Suspicion > 0.5) != s.Path.Contains("R2") {
			t.Errorf("%v has %v", s.Path, s.Suspicion)
		}
	}
}

func TestARouteThatDeliversClearsItsDomains(t *testing.T) {
	r := surveyed()
	r.starve()
	r.run(10*time.Millisecond, true)
	for _, s := range r.Routes() {
		if s.Path.Join(" ") == "N1 R2 B1 R3 N3" {
			r.Delivered(r.now, s.Pair())
		}
	}
	r.step()
	if s := r.Suspects(); len(s) != 1 || s[0].Link.From+s[0].Link.To != "R2R3" || s[0].Suspicion < 0.9 {
		t.Errorf("got %+v", s)
	}
}

func TestASuspectKeepsItsTurnUntilItsDataHasJudgedIt(t *testing.T) {
	r := surveyed()
	r.starve()
	r.starve() // which leaves no route above suspicion
	r.run(50*time.Millisecond, true)
	tried, best := r.byPair[r.active.Pair()], r.ranked()[1]
	tried.held = true // as after a trial of probes that a lossy domain had spoilt
	if r.step(); r.ranked()[0] != best || r.byPair[r.active.Pair()] != tried {
		t.Fatalf("%v ranks first, and the switches are %+v", r.ranked()[0].Path, r.switches)
	}
	if r.starve(); r.byPair[r.active.Pair()] != best {
		t.Errorf("after its verdict, the switches are %+v", r.switches)
	}
}

func TestSuspicionDecaysMoreSlowlyEachTime(t *testing.T) {
	r := surveyed()
	var absences []time.Duration
	for range 2 {
		r.starve()
		start, probes := r.now, r.probes
		for r.using() != peering && r.now.Sub(start) < 5*time.Minute {
			r.run(time.Second, true)
		}
		if absences = append(absences, r.now.Sub(start)); r.probes-probes > 100 {
			t.Errorf("%d probes, which could show nothing", r.probes-probes)
		}
	}
	if absences[0] < firstShun || absences[0] > time.Minute || absences[1] < 2*absences[0]-2*time.Second || absences[1] > 2*time.Minute {
		t.Errorf("it was left for %v", absences)
	}
}

func TestWhenEveryRouteStarvesEachHasItsTurn(t *testing.T) {
	r := surveyed()
	turns := map[string]int{}
	for range 300 {
		r.starve()
		r.run(100*time.Millisecond, true)
	}
	for _, s := range r.switches {
		turns[s.To.Path.Join(" ")]++
	}
	if len(turns) != 5 || len(r.switches) > 30 || !r.Works() {
		t.Errorf("got %v", turns)
	}
	for route, n := range turns {
		if n < 3 {
			t.Errorf("%s had %d turns", route, n)
		}
	}
}

func TestStarvationOutlivesARestartButNotAChoice(t *testing.T) {
	r := surveyed()
	r.starve()
	var again Chooser
	again.Recall(r.Memory())
	again.SetRoutes(example())
	if again.Step(r.now); again.active.Path.Contains("R2") {
		t.Errorf("after a restart it takes %v", again.active.Path)
	}
	r.SetPolicy(nil)
	if r.run(20*time.Millisecond, true); r.using() != peering || len(r.Suspects()) > 0 {
		t.Errorf("after a choice it takes %s, and suspects %v", r.using(), r.Suspects())
	}
}

func TestSilenceIsBlamedUntilItEnds(t *testing.T) {
	r := surveyed()
	r.fail("R2")
	r.run(time.Second, true)
	if s := r.Suspects(); len(s) == 0 || s[0].Domain != "R2" && s[0].Link.To != "R2" {
		t.Errorf("got %+v", s)
	}
	r.fail("nothing")
	r.Survey(r.now)
	if r.run(2*time.Second, true); len(r.Suspects()) > 0 {
		t.Errorf("got %+v", r.Suspects())
	}
}

func TestOurOwnQueueMovesNothing(t *testing.T) {
	for _, told := range []bool{true, false} {
		r := newRig(slices.DeleteFunc(example(), func(r Route) bool { return len(r.Path) != 5 })) // two equals
		r.Survey(r.now)
		r.run(time.Second, true)
		loaded := r.using()
		r.rtt = func(path string) time.Duration {
			return map[bool]time.Duration{true: 50}[path == loaded]*time.Millisecond + time.Millisecond
		}
		for range 20 {
			if told {
				r.Congested(r.now, r.active.Pair(), 50*time.Millisecond)
			}
			r.run(100*time.Millisecond, true)
		}
		if moved := len(r.switches) > 0; moved == told {
			t.Errorf("told %v: %+v", told, r.switches)
		}
		if r.fail(string(r.active.Path[1])); told && (r.run(time.Second, true) > 250*time.Millisecond || len(r.switches) != 1) {
			t.Errorf("after a failure: %+v", r.switches)
		}
	}
}

func TestAnOutageIsNotTakenForLossOfData(t *testing.T) {
	for name, after := range map[string]time.Duration{"during the trial": 15 * time.Millisecond, "after it": 100 * time.Millisecond} {
		t.Run(name, func(t *testing.T) {
			r := newRig(example())
			pair := r.active.Pair()
			r.fail("R2")
			r.run(after, true)
			r.Starved(r.now, pair, "it loses everything")
			r.run(time.Second, true)
			r.fail("nothing")
			r.run(2*firstHold, true)
			r.expect(t, "timeout: "+viaR1, "recovery: "+peering)
		})
	}
}

func TestLossWhilePacketsGoUnansweredIsPutToTheProbes(t *testing.T) {
	r := newRig(example())
	r.fail("R2")
	r.active.jitter = 50 * time.Millisecond // so that the silence alone has started no trial
	if r.run(20*time.Millisecond, true); r.active.trial != nil {
		t.Fatal("the route is on trial already")
	}
	r.Starved(r.now, r.active.Pair(), "it loses everything")
	r.run(time.Second, true)
	r.expect(t, "timeout: "+viaR1)
}

func TestARouteOnTrialIsChargedWithItsLossOnceItAnswers(t *testing.T) {
	for rtt, cause := range map[time.Duration]string{5 * time.Millisecond: "data", 60 * time.Millisecond: "timeout", 200 * time.Millisecond: "timeout"} {
		r := newRig(example())
		r.rtt = func(path string) time.Duration {
			if path == peering {
				return rtt
			}
			return time.Millisecond
		}
		r.Survey(r.now)
		r.Starved(r.now, r.active.Pair(), "it loses one port")
		r.run(firstShun/2, true)
		r.expect(t, cause+": "+viaR1)
	}
}
