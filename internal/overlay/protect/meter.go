package protect

import (
	"fmt"
	"slices"
	"sync"
	"time"
)

// This file decides whether a link retransmits too much. It does no I/O, and has no clock.

// A limit is in per cent. Even the least is twice the loss that a protected link is meant to hide.
const (
	DefaultLimit       = 20
	minLimit, maxLimit = 10, 50
)

const (
	whole = 1000
	// Of beatWindow beats, a path that loses 5% loses over 20 once in 50 million times.
	beatWindow = 100
	// maxGap is the most that one gap counts for. A longer one is an outage, which is no sign of loss to come.
	maxGap = 4
	// Retransmission counts by the median of some samples, which overlooks the end of a slow
	// start. A sample with less than minBusy bytes sent counts as clean.
	sampleWindow, minBusy = 5, 32 << 10
	// A sample lasts a second, and sampleTrips round trips at least, since a slow start's losses last about three.
	sampleTrips = 4
	// A link that is down must first be clean for some beats. That doubles each time, since load may be
	// what spoils it, and halves for each maxRest that it stays up.
	minRest, maxRest = 5 * beatsPerSecond, 320 * beatsPerSecond
)

// CheckLimit explains one that is out of range.
func CheckLimit(percent int) error {
	if percent < minLimit || percent > maxLimit {
		return fmt.Errorf("the loss limit is %d%%; use from %d to %d", percent, minLimit, maxLimit)
	}
	return nil
}

// verdict is what one end makes of a link. Its share is in thousandths.
type verdict struct {
	share int
	down  bool
}

// sample is the bytes that this end has sent in some beats, and those that it has had to send again.
type sample struct{ beats, sent, lost int64 }

// Meter judges a link. It is safe for concurrent use.
type Meter struct {
	// Limit is in per cent. Above it the link is down, until it is back at half of it.
	Limit int

	mu       sync.Mutex
	beats    [beatWindow]int // 1 for each that was missed, oldest first
	samples  [sampleWindow]int
	sample   sample // that is being taken
	own, far verdict
	// rest is the clean beats that the link last had to show, and owed those that are still to come.
	rest, owed int
	steady     int // beats since it came up, or the rest was halved
}

func push(window []int, value int) { window[copy(window, window[1:])] = value }

// count takes the bytes sent and lost since this end's last beat.
func (m *Meter) count(sent, lost int64, rtt time.Duration) {
	m.mu.Lock()
	defer m.mu.Unlock()
	s := sample{m.sample.beats + 1, m.sample.sent + sent, m.sample.lost + lost}
	if time.Duration(s.beats)*beatEvery < max(time.Second, sampleTrips*rtt) {
		m.sample = s
		return
	}
	share := 0
	if m.sample = (sample{}); s.sent >= minBusy {
		share = int(min(max(s.lost, 0)*whole/s.sent, whole))
	}
	push(m.samples[:], share)
}

// hear takes a beat, which has come after some that were missed. It reports whether the link has gone down or come up.
func (m *Meter) hear(missed int, far verdict) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	for range min(missed, maxGap) {
		push(m.beats[:], 1)
	}
	push(m.beats[:], 0)
	lost, wasDown := 0, m.down()
	for _, one := range m.beats {
		lost += one
	}
	m.far, m.own.share = far, max(lost*whole/beatWindow, slices.Sorted(slices.Values(m.samples[:]))[sampleWindow/2])
	m.judge(m.Limit * whole / 100)
	return m.down() != wasDown
}

func (m *Meter) judge(limit int) {
	switch {
	case m.own.down && m.own.share <= limit/2:
		m.owed--
		m.own.down = m.owed > 0
	case m.own.down:
		m.owed = min(m.owed+1, m.rest)
	case m.own.share > limit:
		m.rest = min(max(2*m.rest, minRest), maxRest)
		m.own.down, m.owed, m.steady = true, m.rest, 0
	default:
		if m.steady++; m.steady == maxRest {
			m.rest, m.steady = m.rest/2, 0
		}
	}
}

func (m *Meter) down() bool { return m.own.down || m.far.down }

func (m *Meter) report() (own verdict, down bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.own, m.down()
}

// Read returns the share of packets that need retransmission in the worse direction, in per cent,
// and why the link is down, if it is.
func (m *Meter) Read() (percent float64, trouble string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if percent = float64(max(m.own.share, m.far.share)) * 100 / whole; m.down() {
		trouble = fmt.Sprintf("the tunnel retransmits too much: its path has lost over %d%%, and must stay under %g%% for a while; it now loses %.0f%%", m.Limit, float64(m.Limit)/2, percent)
	}
	return percent, trouble
}
