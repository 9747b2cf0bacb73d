package protect

import (
	"math/rand/v2"
	"strings"
	"testing"
	"time"
)

// lossyPath feeds a meter with beats, of which it loses some.
type lossyPath struct {
	Meter
	random *rand.Rand
	missed int
}

func newLossyPath(seed uint64) *lossyPath {
	return &lossyPath{Meter: Meter{Limit: DefaultLimit}, random: rand.New(rand.NewPCG(seed, 1))}
}

// run returns how often the link has gone down or come up.
func (p *lossyPath) run(percent int, d time.Duration) (changes int) {
	for range d / beatEvery {
		if p.missed++; p.random.IntN(100) >= percent {
			if p.hear(p.missed-1, verdict{}) {
				changes++
			}
			p.missed = 0
		}
	}
	return changes
}

// load sends a MiB with each beat, and returns how often the link has gone down or come up.
func (p *lossyPath) load(d time.Duration, lost int64, rtt time.Duration) (changes int) {
	for range d / beatEvery {
		p.count(1<<20, lost, rtt)
		changes += p.run(0, beatEvery)
	}
	return changes
}

func TestTheEndOfASlowStartIsOverlookedBehindALongQueue(t *testing.T) {
	for _, rtt := range []time.Duration{100 * time.Millisecond, 800 * time.Millisecond, 2 * time.Second} {
		for phase := time.Duration(0); phase < 10*time.Second; phase += beatEvery {
			p := newLossyPath(1)
			if p.load(phase, 0, rtt)+p.load(3*rtt, 1<<19, rtt)+p.load(time.Minute, 0, rtt) != 0 {
				t.Fatalf("on a round trip of %s, a slow start that ends at %s has taken the link down", rtt, phase)
			}
			if p.load(4*time.Second+16*rtt, 1<<19, rtt); !p.down() {
				t.Fatalf("on a round trip of %s, lasting loss has left the link up", rtt)
			}
		}
	}
}

func TestALinkIsDownOnlyWhileItsPathIsTooLossy(t *testing.T) {
	for seed := range uint64(10) {
		p := newLossyPath(seed)
		for _, step := range []struct {
			percent int
			lasts   time.Duration
			changes int
		}{
			{5, time.Hour, 0}, {0, time.Minute, 0}, {100, 3 * time.Second, 0}, {0, time.Minute, 0},
			{40, 10 * time.Second, 1}, {30, time.Hour, 0}, {0, 16 * time.Second, 1}, {40, 10 * time.Second, 1}, {5, time.Minute, 1},
		} {
			if changes := p.run(step.percent, step.lasts); changes != step.changes {
				t.Fatalf("seed %d: %+v made %d changes", seed, step, changes)
			}
		}
	}
}

func TestLossBetweenTheThresholdsDoesNotFlap(t *testing.T) {
	for percent := 10; percent <= 20; percent++ {
		p := newLossyPath(1)
		p.run(percent, time.Hour)
		if changes := p.run(percent, time.Hour); changes > 6 {
			t.Errorf("at %d%%, there were %d changes in an hour", percent, changes)
		}
	}
}

func TestALinkThatFailsOnlyUnderLoadRestsLongerEachTime(t *testing.T) {
	p := newLossyPath(1)
	load := func(seconds int, lost int64) { p.load(time.Duration(seconds)*time.Second, lost, time.Millisecond) }
	if load(2, 1<<19); p.down() {
		t.Fatal("a brief burst of retransmission has taken the link down")
	}
	rest := func() (seconds int) {
		for load(3, 1<<19); p.down(); seconds++ {
			load(1, 0)
		}
		return seconds
	}
	load(5, 0)
	first, last := rest(), 0
	for range 10 {
		last = rest()
	}
	load(3600, 0)
	if forgiven := rest(); first < 5 || first > 10 || last < 320 || last > 325 || forgiven != first {
		t.Errorf("it rested for %d s at first, %d s at last, and %d s after a good hour", first, last, forgiven)
	}
}

func TestEitherEndCanHoldTheLinkDown(t *testing.T) {
	m := Meter{Limit: DefaultLimit}
	changed := m.hear(0, verdict{350, true})
	if percent, trouble := m.Read(); !changed || percent != 35 || !strings.Contains(trouble, "retransmits too much") {
		t.Errorf("got %v, %v, %q", changed, percent, trouble)
	}
	// Were the far end's verdict repeated to it, neither would ever lift it.
	if own, _ := m.report(); own.down || !m.hear(0, verdict{}) {
		t.Error("the link stays down")
	}
}
