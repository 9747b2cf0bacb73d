package e2e

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

// The defaults are the short run of "make test". docs/soak.md describes the long one.
var (
	soakSeed    = flag.Uint64("soak.seed", 1, "what decides the soak's topology and faults")
	soakDomains = flag.Int("soak.domains", 18, "how many domains it has, from 18 to 100")
	soakTime    = flag.Duration("soak.time", 20*time.Second, "how long its faults go on")
)

// mostFaults are in force at once.
const mostFaults = 3

// soak is a lab under traffic, and what has been done to it.
type soak struct {
	internet
	*atlas
	random *rand.Rand
	pairs  []*pair
	// interior rolls out R2's programs, of which there have been so many.
	interior operator
	programs int
	faults   []fault
	inKernel []string
	// altered are the changes of configuration that are in force, each with the way to undo it.
	altered map[string]func()
	began   time.Time
}

func TestSoak(t *testing.T) {
	if *soakDomains < 18 || *soakDomains > 100 {
		t.Fatalf("a soak has from 18 to 100 domains, and not %d", *soakDomains)
	}
	// Its steady load is most of a small machine, and would slow every test beside it.
	s := &soak{internet: reserveAlone(t), random: rand.New(rand.NewPCG(*soakSeed, 0)), altered: map[string]func(){}, began: time.Now()}
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("the soak began at %s", s.began.Format(time.RFC3339Nano))
			t.Logf("to repeat this: make soak SEEDS=%d DOMAINS=%d TIME=%v", *soakSeed, *soakDomains, *soakTime)
		}
	})
	s.atlas = drawAtlas(s.random, *soakDomains)
	t.Logf("seed %d:\n%s", *soakSeed, s.topology())
	s.up(s.topology())
	s.turnEverythingOn()
	s.expectTraffic()
	before := s.measure(s.daemons())

	steps, slowest := 0, time.Duration(0)
	for end := time.Now().Add(*soakTime); time.Now().Before(end) && !t.Failed(); steps++ {
		s.step()
		slowest = max(slowest, s.expectTraffic())
		time.Sleep(time.Duration(s.random.IntN(1500)) * time.Millisecond) // so that steps meet timers in every phase
	}
	if t.Failed() {
		return
	}
	s.restore()
	s.expectTraffic()
	s.expireAdvertised()
	for _, p := range s.pairs {
		p.untilAllRoutes(p.listed)
	}
	s.expectUsage(before)
	for _, p := range s.pairs {
		t.Log(p.finish())
	}
	t.Logf("seed %d: %d steps; after the worst, all that had a route carried data within %v", *soakSeed, steps, slowest.Round(time.Millisecond))
}

func (s *soak) say(format string, args ...any) {
	s.t.Helper()
	s.t.Logf("%6.1fs %s", time.Since(s.began).Seconds(), fmt.Sprintf(format, args...))
}

// expectTraffic waits until each pair that has a route has carried data, on its old connections and a new one.
func (s *soak) expectTraffic() time.Duration {
	s.t.Helper()
	start, results := time.Now(), make(chan error)
	expected := slices.DeleteFunc(slices.Clone(s.pairs), func(p *pair) bool { return !s.joins(p) })
	for _, p := range expected {
		go func() { results <- p.carries() }()
	}
	for range expected {
		if err := <-results; err != nil {
			s.t.Errorf("under %v: %v", s.faults, err)
		}
	}
	took := time.Since(start)
	for _, p := range s.pairs {
		if err := p.unharmed(); err != nil {
			s.t.Error(err)
		}
	}
	if took > 3*time.Second {
		s.say("  that took %v", took.Round(time.Millisecond))
	}
	return took
}

// joins reports whether a pair has its daemons, and an allowed route that no fault is on.
// A route server goes by probes alone, so it cannot leave a fault that lets some of them pass.
func (s *soak) joins(p *pair) (joined bool) {
	for _, route := range p.routes {
		hosts := slices.Concat([]string{p.client}, route, []string{p.server})
		on := slices.DeleteFunc(slices.Clone(s.faults), func(f fault) bool { return !f.breaks(hosts) })
		if p.client == agentless && slices.ContainsFunc(on, func(f fault) bool { return f.selective }) {
			return false
		}
		joined = joined || len(on) == 0
	}
	return joined
}
