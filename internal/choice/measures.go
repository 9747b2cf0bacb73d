package choice

import (
	"cmp"
	"maps"
	"math"
	"slices"
	"time"
)

// lossMemory is about how many probes the loss is taken over.
const lossMemory = 100

// measures is what probes have shown of a route.
type measures struct {
	rtt, jitter time.Duration
	// recent round trips. Their least is the route's own, without queues or a busy CPU.
	recent       []time.Duration
	probes, lost float64
	presumed     []time.Time // the probes last counted as lost
	// Routes are ordered by these, which do not follow noise.
	rankedRTT  time.Duration
	rankedLoss float64
	// The first probes may wait for neighbour discovery, or for a radio to wake. So their round
	// trip stands only until a probe has been answered that was sent after the first answer.
	firstAnswer      time.Time
	asked, confirmed bool
}

// confirm drops an estimate that came of such a wait. It goes before measure.
func (m *measures) confirm(now, sent time.Time) {
	if m.firstAnswer.IsZero() {
		m.firstAnswer, m.asked = now, false // a probe that a remembered round trip asked for may have waited too
	} else if !m.confirmed && !sent.Before(m.firstAnswer) {
		if m.confirmed = true; now.Sub(sent) < max(m.rtt, slices.Max(m.recent))/2 {
			m.rtt, m.jitter = 0, 0
		}
	}
}

// owed reports whether confirm might shorten the timeout enough to be worth a probe.
func (m *measures) owed() bool { return !m.asked && !m.confirmed && m.rtt > minMargin }

func (m *measures) measure(sample time.Duration) {
	sample = max(sample, time.Microsecond)
	switch {
	case m.rtt == 0:
		m.rtt = sample
	case sample < m.rtt/2: // the estimate came of a stall, such as neighbour discovery
		m.rtt, m.jitter = (m.rtt+sample)/2, m.jitter/2
	default:
		m.jitter += ((sample - m.rtt).Abs() - m.jitter) / 4
		m.rtt += (sample - m.rtt) / 8
	}
	m.recent = append(m.recent[max(0, len(m.recent)-7):], sample)
}

// count notes some lost probes, and the one after them that was answered.
func (m *measures) count(lost []time.Time) {
	m.probes, m.lost, m.presumed = m.probes+float64(len(lost)+1), m.lost+float64(len(lost)), lost
	if m.probes > lossMemory {
		m.probes, m.lost = lossMemory, m.lost*lossMemory/m.probes
	}
}

// refund takes back a loss, if the probe was only overtaken.
func (m *measures) refund(sent time.Time) {
	if i := slices.IndexFunc(m.presumed, sent.Equal); i >= 0 {
		m.lost, m.presumed = max(0, m.lost-1), slices.Delete(m.presumed, i, i+1)
	}
}

// pardon takes back the losses last counted.
func (m *measures) pardon() { m.lost, m.presumed = max(0, m.lost-float64(len(m.presumed))), nil }

func (m *measures) loss() float64 { return m.lost / max(1, m.probes) }

// rerank reports whether the order may have changed. A route cannot get worse by our own congestion.
func (m *measures) rerank(congested bool) bool {
	const enough = 20 // probes, before one loss stops looking like many
	rtt, loss := m.rankedRTT, m.rankedLoss
	// Noise only ever adds to a round trip, so a shorter one is believed at once.
	if least := slices.Min(m.recent); rtt == 0 || least < rtt || least-rtt > max(rtt/8, time.Millisecond) && !congested {
		m.rankedRTT = least
	}
	if now := m.lost / max(enough, m.probes); math.Abs(now-loss) > 0.05 && !congested {
		m.rankedLoss = now
	}
	return rtt != m.rankedRTT || loss != m.rankedLoss
}

// Past is what is remembered of a route.
type Past struct {
	RTT         time.Duration `json:"rtt,omitempty"`
	Probes      float64       `json:"probes,omitempty"`
	Lost        float64       `json:"lost,omitempty"`
	Failures    int           `json:"failures,omitempty"`
	FailedAt    time.Time     `json:"failed_at,omitzero"`
	HeldUntil   time.Time     `json:"held_until,omitzero"`
	Starvations int           `json:"starvations,omitempty"`
	StarvedAt   time.Time     `json:"starved_at,omitzero"`
}

// Memory is the past of a peer's routes, by their keys.
type Memory map[string]Past

// maxRemembered routes are kept that no longer exist, or do not yet.
const maxRemembered = 64

// Memory returns what should outlive a restart.
func (c *Chooser) Memory() Memory {
	memory := Memory{}
	if len(c.past) <= len(c.candidates)+maxRemembered {
		maps.Copy(memory, c.past)
	}
	for _, r := range c.candidates {
		past := Past{RTT: r.rtt, Probes: r.probes, Lost: r.lost, Failures: r.failures, FailedAt: r.failedAt, Starvations: r.starvations}
		if r.starvedAt.After(r.deliveredAt) {
			past.StarvedAt = r.starvedAt
		}
		if r.held {
			past.HeldUntil = r.heldUntil
		}
		memory[r.Key()] = past
	}
	return memory
}

// Recall gives a new Chooser its Memory.
func (c *Chooser) Recall(memory Memory) { c.past = memory }

// Resume makes a route active again after a restart, until there is evidence.
func (c *Chooser) Resume(pair Pair) {
	if r := c.byPair[pair]; r != nil && r.allowed() {
		c.active, c.announced, c.opening, c.chosen = r, r.Pair(), true, false
	}
}

func (c *candidate) recall(past Past) {
	c.probes, c.lost, c.failures, c.failedAt, c.heldUntil, c.held = past.Probes, past.Lost, past.Failures, past.FailedAt, past.HeldUntil, !past.HeldUntil.IsZero()
	if c.starvations, c.starvedAt = past.Starvations, past.StarvedAt; past.RTT > 0 {
		c.measure(past.RTT)
		c.rerank(false)
	}
}

// RTT returns the active route's round trip, without queues.
func (c *Chooser) RTT() time.Duration {
	if c.active == nil {
		return unmeasured
	}
	return cmp.Or(c.active.rankedRTT, unmeasured)
}
