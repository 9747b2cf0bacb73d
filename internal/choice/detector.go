package choice

import (
	"cmp"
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
)

type detector struct {
	usedAt      time.Time
	sentAt      time.Time // the last packet on the active route
	silentSince time.Time // the first that is unanswered, or zero
	checking    bool      // one probe is owed to the active route
	icmpAt      time.Time
	deadline    time.Time
	excused     time.Time // no verdict is given before this
}

// Sent reports a packet on the active route that calls for an answer.
func (c *Chooser) Sent(now time.Time) {
	c.usedAt, c.sentAt = now, now
	c.silentSince = deadline.Earliest(c.silentSince, now)
}

// Answered reports the answer to a probe, or to any packet whose time of
// sending is known.
func (c *Chooser) Answered(now time.Time, pair Pair, sent time.Time) {
	r := c.byPair[pair]
	if r == nil {
		return
	}
	r.answer(now, sent)
	for _, other := range c.candidates {
		if other != r {
			other.witness(now, sent, r)
		}
	}
	if r == c.active {
		if c.silentSince = (time.Time{}); c.sentAt.After(sent) {
			c.silentSince = c.sentAt
		}
	}
}

// Unreachable reports an ICMP error about a pair. Anyone can forge one, so it
// starts the probes at once, and decides nothing.
func (c *Chooser) Unreachable(now time.Time, pair Pair, reason string) {
	r := c.byPair[pair]
	if r == nil {
		return
	}
	if r.trial == nil && r.verdict != tipp.Down && now.Sub(c.icmpAt) >= icmpPause {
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

// Surveyed reports whether every trial that was running at a time has ended.
func (c *Chooser) Surveyed(since time.Time) bool {
	return !slices.ContainsFunc(c.candidates, func(r *candidate) bool { return r.trial != nil && !r.trial.started.After(since) })
}

// better returns the routes that are preferred to the active one.
func (c *Chooser) better() []*candidate {
	return c.candidates[:max(0, slices.Index(c.candidates, c.active))]
}

func (c *Chooser) suspect(now time.Time) {
	c.silentSince = time.Time{}
	if c.active != nil {
		c.active.try(now)
		c.widen(now, now, firstWave)
	}
}

// widen tries the fittest routes that have not been tried since a time.
func (c *Chooser) widen(now, since time.Time, count int) {
	for _, r := range c.ranked() {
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
		if deadline.Due(r.verdictAt(), now) && !now.Before(c.excused) {
			r.fail(now)
		}
	}
}

// investigate starts the trials that are due.
func (c *Chooser) investigate(now time.Time, change *Switch) {
	if c.active == nil {
		c.silentSince, c.checking = time.Time{}, false
		return
	}
	used := now.Sub(c.usedAt) < inUse
	if change != nil {
		c.silentSince = time.Time{}
	}
	// A switch that no probe has confirmed is checked at once.
	unconfirmed := change != nil && used && c.active.answeredAt.Before(now.Add(-c.active.timeout()-spacing*probesPerTrial))
	if unconfirmed || deadline.Due(c.silenceDeadline(), now) || c.checking && c.active.verdict != tipp.Up {
		c.suspect(now)
	}
	if deadline.Due(c.widenDeadline(), now) {
		c.active.trial.widened = now
		c.widen(now, c.active.trial.started, laterWave)
	}
	for _, r := range c.retries(now) {
		if !r.retryAt.After(now) {
			r.try(now)
		}
	}
}

// silenceDeadline is when silence on a route that was working starts the probes.
func (c *Chooser) silenceDeadline() time.Time {
	if c.active == nil || c.silentSince.IsZero() || c.active.trial != nil || c.active.standing(true) >= silent {
		return time.Time{}
	}
	return c.silentSince.Add(c.active.timeout())
}

// widenDeadline is when to try more routes, since none tried has answered.
func (c *Chooser) widenDeadline() time.Time {
	if c.active == nil || c.active.overdue().IsZero() || !c.active.trial.witnessed.IsZero() {
		return time.Time{}
	}
	t := c.active.trial
	if !slices.ContainsFunc(c.candidates, func(r *candidate) bool { return r.allowed && !r.broken() && r.triedAt.Before(t.started) }) {
		return time.Time{}
	}
	return cmp.Or(t.widened, t.last).Add(min(doubt, c.active.timeout()))
}

// retries returns the routes that could take over if they answered.
func (c *Chooser) retries(now time.Time) []*candidate {
	if c.active == nil || now.Sub(c.usedAt) >= inUse {
		return nil
	}
	rivals := c.better()
	if c.active.verdict == tipp.Down {
		rivals = c.candidates
	}
	return slices.DeleteFunc(slices.Clone(rivals), func(r *candidate) bool {
		return !r.allowed || r.broken() || r.trial != nil || r.standing(false) == sound
	})
}

func (c *Chooser) probe(now time.Time) []Pair {
	var probes []Pair
	if c.checking && c.active.trial == nil && !c.active.broken() {
		c.Sent(now)
		probes = append(probes, c.active.Pair())
	}
	c.checking = false
	for _, r := range c.candidates {
		if deadline.Due(r.nextProbe(), now) {
			r.trial.sent, r.trial.last = r.trial.sent+1, now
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
		next = deadline.Earliest(next, r.nextProbe(), verdict)
		if awaited := r.awaited(); awaited.After(now) {
			next = deadline.Earliest(next, awaited)
		}
	}
	for _, r := range c.retries(now) {
		next = deadline.Earliest(next, r.retryAt)
	}
	c.deadline = next
	return next
}
