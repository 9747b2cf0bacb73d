package choice

import (
	"cmp"
	"slices"
	"time"

	"github.com/nira/nira/internal/deadline"
	"github.com/nira/nira/tipp"
)

const (
	// A trial is four probes. At 1% loss each way, all are lost once in six
	// million trials. The spacing keeps one burst from taking them all.
	probesPerTrial = 4
	spacing        = 2 * time.Millisecond
	// minMargin is added to a round trip before an answer is overdue.
	minMargin = 10 * time.Millisecond
	// unmeasured stands in for the round trip of a route that has never answered.
	unmeasured = time.Second
	// doubt is the longest that a new connection waits for a preferred route
	// while a lesser one is known to work.
	doubt = 300 * time.Millisecond
	// alone is how long a route may be silent while no other answers either.
	// The fault may then be ours, or the peer's, and no switch would help.
	alone = 500 * time.Millisecond

	// A route that failed ranks last until it has been sound for a time, which
	// doubles with each failure.
	firstHold, lastHold = 2 * time.Second, time.Minute
	forgiveAfter        = 10 * time.Minute
	// While a peer is in use, better routes than the active one are tried again.
	firstRetry, lastRetry = 100 * time.Millisecond, time.Second
	// graceTime is how long a route gets more time to answer, after it was failed for being slow.
	graceTime = 10 * time.Second
)

// candidate is a route, and the evidence about it.
type candidate struct {
	Route
	forbidden string // why, if it is
	misses    []int  // of what each rule prefers
	measures
	starvation
	suspicion   [cases]float64
	queue       time.Duration // that our own load keeps
	pathMTU     int           // from a Packet Too Big, until pathMTUEnds
	pathMTUEnds time.Time
	grace       time.Duration // added to the timeout, until graceEnds
	graceEnds   time.Time

	verdict    tipp.State // from probes alone
	answeredAt time.Time
	trial      *trial // nil unless one is running
	lastTrial  trial  // the last that failed, or zero
	fall       fall
	recallAt   time.Time // when it is to be tried again, as a witness
	triedAt    time.Time

	failures  int
	failedAt  time.Time
	held      bool
	heldUntil time.Time
	retryAt   time.Time
	backoff   time.Duration
}

// trial is a test of one route.
type trial struct {
	started, last time.Time
	probes        []time.Time
	// routine means that nothing casts doubt on the route, so the first probe has its time before others follow.
	routine bool
	// hinted means that the peer began it, so the peer need not be told.
	hinted bool
	// witnessed is when another route's answer starts to count against this one.
	witnessed time.Time
	icmp      string // what an error said, if one came
	// widened is when more alternatives were last brought in.
	widened time.Time
	// extension is for a route whose packets have gone on coming.
	extension time.Duration
}

// fall is the trial that last took a route down. Its answers may come after a retry has failed too.
type fall struct {
	first, last time.Time // when its probes were sent
	counted     bool      // as a failure
	// undone means that one of them was answered: the route was slow, and never out.
	undone bool
}

func (c *candidate) broken() bool { return c.Broken.From != "" }

func (c *candidate) answers() bool { return c.verdict == tipp.Up && !c.broken() }

func (c *candidate) allowed() bool { return c.forbidden == "" }

func (c *candidate) margin() time.Duration { return max(minMargin, 4*c.jitter) }

// timeout is how long an answer may take.
func (c *candidate) timeout() time.Duration {
	if c.rtt == 0 {
		return unmeasured
	}
	return max(c.rtt, c.rankedRTT+c.queue) + c.margin() + c.grace
}

func (c *candidate) try(now time.Time) {
	if c.trial != nil {
		c.trial.routine = false
	} else if !c.broken() {
		c.trial, c.triedAt, c.recallAt = &trial{started: now}, now, time.Time{}
	}
}

// trialProbes is 1 for a route that is down already. Nothing hangs on that probe's
// loss, and an overloaded peer must not be flooded by all who find it silent.
func (c *candidate) trialProbes() int {
	if c.verdict == tipp.Down {
		return 1
	} else if c.queue > 0 {
		return congestedProbes
	}
	return probesPerTrial
}

func (c *candidate) nextProbe() time.Time {
	switch t := c.trial; {
	case t == nil || len(t.probes) >= c.trialProbes():
		return time.Time{}
	case len(t.probes) == 0:
		return t.started
	case len(t.probes) == 1 && t.routine:
		return t.last.Add(c.timeout())
	default:
		return t.last.Add(max(spacing, c.queue/congestedProbes))
	}
}

// overdue is when the last probe of a trial should have been answered.
func (c *candidate) overdue() time.Time {
	if c.trial == nil || len(c.trial.probes) < c.trialProbes() {
		return time.Time{}
	}
	return c.trial.last.Add(c.timeout() + c.trial.extension)
}

// verdictAt is when an unanswered trial fails.
func (c *candidate) verdictAt() time.Time {
	overdue := c.overdue()
	if overdue.IsZero() || c.verdict == tipp.Down {
		return overdue
	}
	if confirmed := deadline.Earliest(c.trial.witnessed, c.trial.started.Add(alone)); confirmed.After(overdue) {
		return confirmed
	}
	return overdue
}

// awaited returns the time until which a trial's outcome is worth waiting for.
func (c *candidate) awaited() time.Time {
	if c.trial == nil || c.trial.icmp != "" || c.verdict == tipp.Down && c.rtt == 0 {
		return time.Time{}
	}
	return c.trial.started.Add(min(doubt, c.timeout()))
}

// witness notes that another route has answered. That counts only if the peer gave
// the answer when this route's probes were there too: it may have stalled since. So
// a faster route is asked again, and this one is given the rest of the difference.
func (c *candidate) witness(now, sent time.Time, other *candidate) {
	t, lead := c.trial, max(0, c.rtt-other.rtt)/2
	if t == nil || !t.witnessed.IsZero() || sent.Before(t.started) {
		return
	}
	if fair := t.started.Add(lead); sent.Before(fair.Add(-spacing)) {
		other.recallAt = deadline.Earliest(other.recallAt, fair)
	} else {
		t.witnessed = now.Add(lead + c.margin()/2)
	}
}

// answer takes the reply to a packet. One sent before a trial says nothing of
// what has happened since.
func (c *candidate) answer(now, sent time.Time) {
	if now.Sub(sent) > c.timeout()-c.grace { // it still needs what grace it has
		c.graceEnds = now.Add(graceTime)
	}
	c.confirm(now, sent)
	c.measure(now.Sub(sent))
	c.refund(sent)
	c.excuse(now, sent)
	if c.trial != nil && sent.Before(c.trial.started) || sent.Before(c.lastTrial.started) || c.broken() {
		return
	}
	if c.verdict != tipp.Up && !c.fall.undone { // an outage explains what it lost
		c.alleged = ""
	}
	if c.trial != nil && c.verdict == tipp.Up { // the probes before this one were lost
		c.count(slices.DeleteFunc(c.trial.probes, func(at time.Time) bool { return !at.Before(sent) }))
	}
	c.verdict, c.answeredAt, c.trial, c.backoff = tipp.Up, now, nil, 0
	c.held, c.retryAt = c.held && now.Before(c.heldUntil), c.heldUntil
}

// excuse takes back a failure whose probes were only slow. One that no grace
// could cover is an outage, even if a queue has kept its packets.
func (c *candidate) excuse(now, sent time.Time) {
	late := now.Sub(c.failedAt)
	if !c.fall.counted || c.fall.undone || sent.Before(c.fall.first) || sent.After(c.fall.last) || late > maxSlack || c.broken() {
		return
	}
	c.failures, c.held, c.fall.undone = c.failures-1, false, true
	// Jitter would not cover the next such stall, since a few prompt answers undo it.
	c.grace, c.graceEnds = min(2*(c.grace+late), maxSlack), now.Add(graceTime)
}

func (c *candidate) fail(now time.Time) {
	if c.lastTrial, c.trial = *c.trial, nil; c.verdict != tipp.Down {
		c.fall = fall{first: c.lastTrial.started, last: c.lastTrial.last}
	}
	if c.verdict == tipp.Up && !c.lastTrial.witnessed.IsZero() {
		if now.Sub(c.failedAt) > forgiveAfter {
			c.failures = 0
		}
		c.failures, c.failedAt, c.held, c.fall.counted = c.failures+1, now, true, true
	}
	c.verdict, c.heldUntil = tipp.Down, now.Add(min(firstHold<<min(max(0, c.failures-1), 10), lastHold))
	c.backoff = min(max(2*c.backoff, firstRetry), lastRetry)
	c.retryAt = now.Add(c.backoff)
}

// The standings of a route, from the best.
const (
	sound      = iota
	recovering // it answers, but has failed lately
	suspected  // it has answered before, and is on trial
	untested
	starving // it has lost data lately
	silent
	cut // TIPP says so
)

func (c *candidate) standing(active bool) int {
	switch {
	case c.broken():
		return cut
	case c.verdict == tipp.Down:
		return silent
	case c.starved:
		return starving
	case c.verdict == tipp.Unknown:
		return untested
	case c.trial != nil && !active:
		return suspected
	case c.held:
		return recovering
	}
	return sound
}

// trouble says how a route is known to have failed, if it has.
func (c *candidate) trouble() (Cause, string) {
	switch {
	case c.broken():
		return TIPP, "the link " + string(c.Broken.From) + "-" + string(c.Broken.To) + " is down"
	case c.verdict != tipp.Down && c.starved:
		return Data, cmp.Or(c.starvedOf, "it has lost data lately")
	case c.verdict != tipp.Down:
		return "", ""
	case c.lastTrial.icmp != "":
		return ICMP, c.lastTrial.icmp
	}
	return Timeout, "its probes went unanswered"
}
