package choice

import (
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/nira/nira/internal/deadline"
	"github.com/nira/nira/tipp"
)

// This file decides when to probe, and when silence is a failure. Nothing is
// sent to a peer that is not in use.

const (
	// A suspicion tries the best few routes at once. More follow only if none
	// of them answers.
	firstWave, laterWave = 8, 32
	// inUse is how long after its last traffic a peer's failed routes are retried.
	inUse = 3 * time.Second
	// icmpPause bounds the probes that forged errors can cause.
	icmpPause = 100 * time.Millisecond
	// lateWake is how late a Step must be to show that we were not running, and
	// that answers may be waiting to be read.
	lateWake = 5 * time.Millisecond
	// Redundancy hides the failure of one carrier, and an order by latency or
	// loss needs samples. So those routes are tried while the peer is in use.
	twinPeriod, samplePeriod = 100 * time.Millisecond, 500 * time.Millisecond
	// maxSlack bounds what is allowed for a peer whose answers have come late.
	maxSlack = 500 * time.Millisecond
	// maxUnanswered covers a round trip of a second, at one report every 4 ms.
	maxUnanswered = 256
)

type detector struct {
	// Lag is how much later than a round trip the peer's answer may be reported.
	Lag time.Duration

	usedAt         time.Time
	unanswered     []time.Time // when packets were sent on the active route
	heardAt        time.Time
	missed         time.Time // when the packet was sent whose silence raised a doubt, while it is the last
	slack          time.Duration
	doubted        time.Time // when the active route was last suspected
	checking       bool      // one probe is owed to the active route
	icmpAt, hintAt time.Time
	deadline       time.Time
	congestedUntil time.Time
	excused        time.Time // no verdict is given before this
}

// Sent reports packets on the active route that call for an answer. It returns
// true if a Step is due.
func (c *Chooser) Sent(now time.Time) bool {
	idle := !c.InUse(now)
	if c.usedAt, c.missed = now, (time.Time{}); len(c.unanswered) < maxUnanswered {
		c.unanswered = append(c.unanswered, now)
	}
	silence := c.silenceDeadline()
	return idle || !silence.IsZero() && (c.deadline.IsZero() || silence.Before(c.deadline))
}

// Heard reports packets from the peer. They answer only what was sent a round
// trip ago, so when a stream stops, the silence need not last a round trip more.
func (c *Chooser) Heard(now time.Time) {
	c.heardAt = now
	c.Acknowledged(now)
	// Packets that come too soon to be from another route show that this one had
	// only stalled, at least in that direction. Its probes may be as late.
	if r := c.active; r != nil && r.trial != nil && r.verdict == tipp.Up && now.After(r.trial.started) && now.Before(r.trial.started.Add(r.rtt)) {
		r.trial.extension = r.rtt
	}
}

// Flowing reports that packets are passing both ways, and that the caller will
// report it if they stop.
func (c *Chooser) Flowing(now time.Time) {
	c.usedAt, c.heardAt, c.unanswered, c.slack = now, now, nil, 0
}

// Stalled reports that a steady stream of answers has stopped, which starts the probes.
func (c *Chooser) Stalled(now time.Time) {
	if c.usedAt = now; c.Works() {
		c.suspect(now)
	}
}

// Acknowledged reports the peer's word that packets have come.
func (c *Chooser) Acknowledged(now time.Time) {
	if c.active == nil {
		return
	}
	c.settle(now.Add(min(-1, c.active.margin()-c.active.rtt)))
	// A peer that was only slow gets longer next time, since probes would slow it more.
	if late := now.Sub(c.missed) - c.active.rtt; late < maxSlack {
		c.slack, c.missed = min(max(c.slack, 2*late), maxSlack), time.Time{}
	} else {
		c.slack -= c.slack / 32
	}
}

func (c *Chooser) settle(upTo time.Time) {
	c.unanswered = slices.DeleteFunc(c.unanswered, func(sent time.Time) bool { return !sent.After(upTo) })
}

// InUse reports whether there has lately been traffic, or a connection about to open.
func (c *Chooser) InUse(now time.Time) bool {
	return now.Sub(c.usedAt) < inUse || now.Sub(c.heardAt) < inUse
}

// Hint reports that the peer doubts the active route, or has left it.
// It returns true if that starts a trial.
func (c *Chooser) Hint(now time.Time) bool {
	if c.active == nil || c.active.trial != nil && !c.active.trial.routine || now.Sub(c.hintAt) < icmpPause {
		return false
	}
	c.hintAt = now
	if c.suspect(now); c.active.trial != nil {
		c.active.trial.hinted = true
	}
	return true
}

// Answered reports the answer to a probe, or to any packet whose time of
// sending is known.
func (c *Chooser) Answered(now time.Time, pair Pair, sent time.Time) {
	r := c.byPair[pair]
	if r == nil {
		return
	}
	if r.answer(now, sent); now.Before(c.congestedUntil) && r.queue > 0 {
		r.pardon()
	}
	if r.alleged != "" && r.trial == nil && r.answers() {
		c.starve(now, r, r.alleged)
	}
	c.unordered, c.reweigh = r.rerank(now.Before(c.congestedUntil)) || c.unordered, c.reweigh || r.suspicion[ofSilence] > 0
	for _, other := range c.candidates {
		if other != r {
			other.witness(now, sent, r)
		}
	}
	if r == c.active {
		c.settle(sent)
	}
}

// Unreachable reports an ICMP error about a pair. Anyone can forge one, so it
// starts the probes at once, and decides nothing.
func (c *Chooser) Unreachable(now time.Time, pair Pair, reason string) {
	r := c.byPair[pair]
	if r == nil {
		return
	}
	if (r.trial == nil || r.trial.routine) && r.verdict != tipp.Down && now.Sub(c.icmpAt) >= icmpPause {
		c.icmpAt = now
		if r.try(now); r == c.active {
			c.suspect(now)
		}
	}
	if r.trial != nil {
		r.trial.icmp = reason
	}
}

// Check reports that a connection is about to open. It costs one probe if the
// active route works.
func (c *Chooser) Check(now time.Time) {
	c.usedAt, c.checking = now, true
}

// Ready reports whether the active route is as good an answer as can soon be
// had, for a Check at an earlier time.
func (c *Chooser) Ready(now, checked time.Time) bool {
	if c.active == nil {
		return true
	}
	if c.active.verdict != tipp.Up {
		return c.Surveyed(now)
	}
	return !c.active.answeredAt.Before(checked) && !slices.ContainsFunc(c.better(), func(r *candidate) bool {
		return r.awaited().After(now) && !r.trial.started.After(checked.Add(spacing))
	})
}

// Survey tries every route, even those that the rule forbids.
func (c *Chooser) Survey(now time.Time) {
	for _, r := range c.candidates {
		r.try(now)
	}
}

// Try tests the route of one pair.
func (c *Chooser) Try(now time.Time, pair Pair) {
	if r := c.byPair[pair]; r != nil {
		r.try(now)
	}
}

// Surveyed reports whether every trial that was running at a time has ended.
func (c *Chooser) Surveyed(since time.Time) bool {
	return !slices.ContainsFunc(c.candidates, func(r *candidate) bool { return r.trial != nil && !r.trial.started.After(since) })
}

// better returns the routes that are preferred to the active one.
func (c *Chooser) better() []*candidate {
	return c.candidates[:max(0, slices.Index(c.candidates, c.active))]
}

func (c *Chooser) suspect(now time.Time) {
	if c.unanswered = nil; c.active != nil {
		if c.active.try(now); c.active.trial != nil {
			c.doubted = c.active.trial.started
		}
		c.widen(now, now, firstWave)
	}
}

// widen tries the fittest routes that have not been tried since a time. Those that
// share most with routes that have fallen silent come last.
func (c *Chooser) widen(now, since time.Time, count int) {
	ranked := c.ranked()
	slices.SortStableFunc(ranked, func(a, b *candidate) int {
		return cmp.Compare(math.Floor(a.suspicion[ofSilence]/negligible), math.Floor(b.suspicion[ofSilence]/negligible))
	})
	for _, r := range ranked {
		if count > 0 && r.triedAt.Before(since) {
			r.try(now)
			r.triedAt = now // even if it was on trial already
			count--
		}
	}
}

func (c *Chooser) judge(now time.Time) {
	if deadline.Due(c.deadline, now.Add(-lateWake)) && c.deadline != c.excused {
		c.excused = now.Add(minMargin)
	}
	for _, r := range c.candidates {
		if now.After(r.graceEnds) {
			r.grace = 0
		}
		if deadline.Due(r.verdictAt(), now) && !now.Before(c.excused) {
			c.reweigh = c.reweigh || r.verdict != tipp.Down
			r.fail(now)
		}
	}
}

// investigate starts the trials that are due.
func (c *Chooser) investigate(now time.Time, change *Switch) {
	if c.active == nil {
		c.unanswered, c.checking = nil, false
		return
	}
	if change != nil {
		c.unanswered, c.missed = nil, time.Time{}
	} else if len(c.unanswered) == 1 && deadline.Due(c.silenceDeadline(), now) {
		c.missed = c.unanswered[0]
	}
	// A switch that no probe has confirmed is checked at once.
	unconfirmed := change != nil && c.InUse(now) && c.active.answeredAt.Before(now.Add(-c.active.timeout()-spacing*probesPerTrial))
	if unconfirmed || deadline.Due(c.silenceDeadline(), now) || c.checking && c.active.verdict != tipp.Up {
		c.suspect(now)
	}
	if deadline.Due(c.widenDeadline(), now) {
		c.active.trial.widened = now
		c.widen(now, c.active.trial.started, laterWave)
	}
	for _, r := range c.candidates {
		if deadline.Due(c.nextTrial(now, r), now) {
			routine := r.verdict == tipp.Up && r.recallAt.IsZero()
			r.try(now)
			r.trial.routine = routine
		}
	}
}

// silenceDeadline is when silence on a route that was working starts the probes.
func (c *Chooser) silenceDeadline() time.Time {
	if c.active == nil || len(c.unanswered) == 0 || c.active.trial != nil && c.doubted.Equal(c.active.trial.started) || c.active.standing(true) >= silent {
		return time.Time{}
	}
	return c.unanswered[0].Add(c.active.timeout() + c.Lag + c.slack)
}

// widenDeadline is when to try more routes, since none tried has answered.
func (c *Chooser) widenDeadline() time.Time {
	if c.active == nil || c.active.overdue().IsZero() || !c.active.trial.witnessed.IsZero() {
		return time.Time{}
	}
	t := c.active.trial
	if !slices.ContainsFunc(c.candidates, func(r *candidate) bool { return r.allowed() && !r.broken() && r.triedAt.Before(t.started) }) {
		return time.Time{}
	}
	return cmp.Or(t.widened, t.last).Add(min(doubt, c.active.timeout()))
}

// nextTrial is when a route is due a trial that nothing has prompted: because it
// could take over if it answered, or to keep its measures fresh.
func (c *Chooser) nextTrial(now time.Time, r *candidate) time.Time {
	switch {
	case r.trial != nil || r.broken():
	case !r.recallAt.IsZero():
		return r.recallAt
	case len(c.twins) == 0 && !c.policy.Measures() && r.standing(false) == sound && r.rankedLoss <= lossy: // as most are
	case c.active == nil || !r.allowed() || !c.InUse(now):
	case slices.Contains(c.twins, r):
		return r.triedAt.Add(twinPeriod)
	case r.standing(false) == starving: // probes say nothing of that
	case r.standing(false) != sound:
		preferred := slices.Contains(c.better(), r) || c.demotedByLoss(r)
		if preferred || c.active.verdict == tipp.Down || c.active.starved && !r.answers() || c.policy.Redundant() || c.policy.Measures() {
			return cmp.Or(r.retryAt, now)
		}
	case c.policy.Measures() || c.demotedByLoss(r): // only probes can show that its loss is over
		return r.triedAt.Add(samplePeriod)
	}
	return time.Time{}
}

func (c *Chooser) probe(now time.Time) []Pair {
	var probes []Pair
	if r := c.active; r != nil && r.owed() && r.trial == nil && r.answers() && c.InUse(now) {
		r.asked, c.checking = true, true
	}
	if c.checking && c.active.trial == nil && !c.active.broken() {
		c.Sent(now)
		probes = append(probes, c.active.Pair())
	}
	c.checking = false
	for _, r := range c.candidates {
		if deadline.Due(r.nextProbe(), now) {
			r.trial.probes, r.trial.last = append(r.trial.probes, now), now
			probes = append(probes, r.Pair())
		}
	}
	return probes
}

func (c *Chooser) nextDeadline(now time.Time) time.Time {
	next := deadline.Earliest(c.silenceDeadline(), c.widenDeadline())
	for _, r := range c.candidates {
		verdict := r.verdictAt()
		if !verdict.IsZero() && verdict.Before(c.excused) {
			verdict = c.excused
		}
		next = deadline.Earliest(next, r.nextProbe(), verdict, c.nextTrial(now, r))
		if awaited := r.awaited(); awaited.After(now) {
			next = deadline.Earliest(next, awaited)
		}
	}
	if len(c.blame[ofLoss]) > 0 && c.InUse(now) {
		next = deadline.Earliest(next, c.weighedAt.Add(weighPeriod))
	}
	c.deadline = next
	return next
}
