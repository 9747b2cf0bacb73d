package discovery

import (
	"time"

	"github.com/nira/nira/internal/damping"
	"github.com/nira/nira/internal/deadline"
	"github.com/nira/nira/internal/interior/linkstate"
	"github.com/nira/nira/internal/trust"
)

// These are in ticks.
const (
	// Probes start once no beacon has echoed ours for suspect. The other kernel answers them however busy
	// its daemon is, so it takes only a few, and the round trip, to fail a link: 200 to 250 ms in all.
	suspect, probes = 2, 3
	// leastGrace is for a busy daemon, where restarts are allowed none.
	leastGrace = int(3 * time.Second / Tick)
	// absent is how long only a kernel answers until we say so.
	absent = 20
	// oneWayAfter is how long beacons come without an echo until we take the link to be one-way.
	oneWayAfter = 6
	// oneWaySilence is longer than probes take, since nothing can tell a busy sender from a dead link.
	oneWaySilence = 20
)

// maxEchoAge bounds the round trip, and so how old a replayed beacon can be that starts an adjacency.
const maxEchoAge = 3 * time.Second

// peer is another router's interface.
type peer struct {
	linkstate.End
	last   Beacon
	lastAt time.Time
	// heard means that its beacons come, and twoWay that they echo ours.
	heard, twoWay bool
	// echoed is the latest of our stamps that it has returned, or that came before a failure.
	echoed    int64
	roundTrip time.Duration
	// These count ticks: since it was first heard, last heard, last echoed us, and last answered a probe.
	age, quiet, unconfirmed, unanswered int
	receipt                             linkstate.Receipt
	hears, sends                        sceptic
}

func (m *Machine) hear(now time.Time, p *port, n *peer, b Beacon) error {
	stamp, fresh := m.stamp(now), false
	for _, e := range b.Echoes {
		if e.Router == m.Router && e.Port == p.Name && e.Stamp > n.echoed && e.Stamp <= stamp && stamp-e.Stamp < maxEchoAge.Microseconds() {
			fresh, n.echoed = true, e.Stamp
			n.measure(time.Duration(stamp-e.Stamp-min(max(e.Held, 0), stamp-e.Stamp)) * time.Microsecond)
		}
	}
	// A router may start again with its clock behind. An echo shows that, and so does the end of its last run.
	if !fresh && b.Stamp <= n.last.Stamp && (n.heard || b.Boot == n.last.Boot) {
		if n.last.Stamp-b.Stamp < maxEchoAge.Microseconds() || b.Boot != n.last.Boot { // out of order, or about to echo
			return nil
		}
		return trust.Replayed.Because("a beacon of %s on %s is old", n.Router, p.Name)
	}
	old := n.last
	if !n.heard || fresh && !n.twoWay || b.Boot != old.Boot {
		p.urgent, m.touched = true, true
	}
	m.touched = m.touched || b.Address != old.Address || b.Token != old.Token || b.Role != old.Role || b.Priority != old.Priority || fresh && n.unconfirmed >= absent
	if !n.heard {
		n.age = 0
	}
	if n.last, n.lastAt, n.heard, n.quiet = b, now, true, 0; fresh {
		n.twoWay, n.unconfirmed, n.unanswered = true, 0, 0
	}
	return nil
}

// measure follows a shorter round trip at once, since a longer one may be a busy processor's.
func (n *peer) measure(sample time.Duration) {
	if n.twoWay && sample > n.roundTrip {
		sample = n.roundTrip + (sample-n.roundTrip)/8
	}
	n.roundTrip = sample
}

func (m *Machine) tick(now time.Time, p *port, n *peer, behind bool) {
	if !n.heard {
		return
	}
	n.age, n.quiet, n.unconfirmed = n.age+1, n.quiet+1, n.unconfirmed+1
	m.touched = m.touched || n.age == oneWayAfter || n.unconfirmed == absent
	switch {
	case !n.twoWay && n.quiet >= oneWaySilence:
		n.heard, m.touched = false, true
	case !n.twoWay || n.unconfirmed < suspect:
	case behind && n.unconfirmed <= leastGrace: // bounded, since anyone can send echoes
	case n.unanswered >= probes+int(n.roundTrip/Tick) || n.unconfirmed > max(leastGrace, int(m.Grace/Tick)):
		n.heard = n.quiet <= suspect
		m.lose(now, p, n)
	default:
		n.unanswered++
		m.Probe(p.Name, n.last.Address)
	}
}

// lose ends our belief that the router hears us, until it shows that anew.
func (m *Machine) lose(now time.Time, p *port, n *peer) {
	n.twoWay, n.echoed, m.touched = false, m.stamp(now), true
	m.newToken(p)
}

// judge returns when the Sceptic's wait ends.
func (n *peer) judge(now time.Time, p *port, limit time.Duration) time.Time {
	receipted := p.Address.IsValid() && n.receipt.Address.IsValid() && n.receipt.Proof == proof(p.token, n.End)
	return deadline.Earliest(
		n.hears.judge(now, n.heard && (n.twoWay || n.hears.works || n.age >= oneWayAfter), limit),
		n.sends.judge(now, n.twoWay || receipted, limit),
	)
}

// sceptic believes bad news at once, and good news after a wait that doubles with each failure.
type sceptic struct {
	works, believed bool
	believeAt       time.Time
	damper          damping.Damper
}

func (s *sceptic) judge(now time.Time, works bool, limit time.Duration) time.Time {
	if works && !s.works {
		s.believeAt = s.damper.Up(now, limit)
	} else if !works && s.works {
		s.damper.Down(now, limit)
	}
	if s.works, s.believed = works, works && !now.Before(s.believeAt); works && !s.believed {
		return s.believeAt
	}
	return time.Time{}
}
