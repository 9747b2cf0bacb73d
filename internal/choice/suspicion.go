package choice

import (
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/tipp"
)

// This file shares the blame for a route's failure among its domains and links. It is
// worked out afresh from each route's own past, so there is no other state to go stale.

// There are two cases against a route, since answering probes excuses only the second.
const (
	ofLoss = iota
	ofSilence
	cases
)

const (
	// prior is the chance that a part is at fault, before there is any evidence.
	prior = 0.02
	// excused is what is left of a part's share once a route through it has worked.
	excused = 0.02
	// Suspicion under negligible is none, and differences under suspicionStep are ignored.
	negligible, suspicionStep = 0.1, 0.01
	silenceHalfLife           = 30 * time.Second
	// weighPeriod is how often suspicion is brought up to date as it decays.
	weighPeriod = time.Second
)

// Suspect is a domain, or a link, that may be at fault.
type Suspect struct {
	// Domain is "" for a link.
	Domain addressing.Domain
	Link   tipp.Link
	// Suspicion is from 0 to 1.
	Suspicion float64
}

// part is a domain, which has only its first name, or a link. Names are folded.
type part [2]addressing.Domain

func (c *candidate) parts() (parts []part) {
	for i, d := range c.Path {
		if parts = append(parts, part{d.Fold()}); i > 0 {
			a, b := c.Path[i-1].Fold(), d.Fold()
			parts = append(parts, part{min(a, b), max(a, b)})
		}
	}
	return parts
}

// evidence returns when a route last failed, what that still weighs, and when it last worked.
func (c *candidate) evidence(now time.Time, of int) (failed time.Time, weight float64, worked time.Time) {
	failed, halfLife, worked := c.starvedAt, c.shunned()/2, c.deliveredAt
	if of == ofSilence {
		failed, halfLife, worked = c.fall.first, silenceHalfLife, c.answeredAt
	}
	if weight = math.Exp2(-max(0, now.Sub(failed).Seconds()) / halfLife.Seconds()); failed.IsZero() || worked.After(failed) || weight < negligible {
		weight = 0
	}
	return failed, weight, worked
}

// weigh brings each route's suspicion up to date.
func (c *Chooser) weigh(now time.Time) {
	c.weighedAt, c.reweigh, c.unordered = now, false, c.unordered || len(c.blame[ofLoss]) > 0
	for _, r := range c.candidates {
		r.starved = r.starvedAt.After(r.deliveredAt) && now.Before(r.starvedAt.Add(r.shunned()))
	}
	for of := range cases {
		c.blame[of] = c.apportion(now, of)
	}
	c.unordered = c.unordered || len(c.blame[ofLoss]) > 0
}

// apportion applies Bayes' rule to each failure in turn, and returns the blame on each part.
func (c *Chooser) apportion(now time.Time, of int) map[part]float64 {
	type failure struct {
		*candidate
		at     time.Time
		weight float64
	}
	var failures []failure
	for _, r := range c.candidates {
		at, weight, _ := r.evidence(now, of)
		if r.suspicion[of] = weight; weight > 0 {
			failures = append(failures, failure{r, at, weight})
		}
	}
	if len(failures) == 0 {
		return nil
	}
	slices.SortStableFunc(failures, func(a, b failure) int { return a.at.Compare(b.at) })
	workedAt, crossings, blame := map[part]time.Time{}, map[part]int{}, map[part]float64{}
	for _, r := range c.candidates {
		_, _, worked := r.evidence(now, of)
		for _, p := range r.parts() {
			if crossings[p]++; worked.After(workedAt[p]) {
				workedAt[p] = worked
			}
		}
	}
	for _, f := range failures {
		// No choice avoids a part that every route has. The route as a whole may be at fault too.
		parts := slices.DeleteFunc(f.parts(), func(p part) bool { return crossings[p] == len(c.candidates) })
		chances, innocent := make([]float64, len(parts)), 1-prior*excused
		for i, p := range parts {
			if chances[i] = max(prior, blame[p]); workedAt[p].After(f.at) {
				chances[i] = prior * excused
			}
			innocent *= 1 - chances[i]
		}
		for i, p := range parts {
			blame[p] += max(0, f.weight*chances[i]/(1-innocent)-blame[p])
		}
	}
	for _, r := range c.candidates {
		innocent := 1.0
		for _, p := range r.parts() {
			innocent *= 1 - blame[p]
		}
		if _, _, worked := r.evidence(now, of); !worked.After(failures[len(failures)-1].at) {
			r.suspicion[of] = max(r.suspicion[of], 1-innocent)
		}
	}
	return blame
}

// distrust is the criterion. A metered route waits until every other is more than suspect.
func (c *Chooser) distrust(r *candidate) int64 {
	switch {
	case len(c.blame[ofLoss]) > 0 && slices.Contains(r.Tags, Metered):
		return 1 + int64((1+r.suspicion[ofLoss])/suspicionStep)
	case r.suspicion[ofLoss] < negligible:
		return 0
	}
	return int64(r.suspicion[ofLoss] / suspicionStep)
}

// hearsOut reports whether the active route stays until its data has judged it, though another
// suspect now ranks higher. Their order shifts with each probe, far sooner than a verdict comes.
func (c *Chooser) hearsOut(active, best *candidate) bool {
	urged := active.Draining || best.Key() == c.followed || slices.Contains(active.Tags, Metered)
	return active.answers() && !active.starved && best.suspicion[ofLoss] >= negligible && !urged
}

// Suspects returns the domains and links that may be at fault, the likeliest first.
func (c *Chooser) Suspects() (list []Suspect) {
	seen := map[part]bool{}
	for _, r := range c.candidates {
		for i, p := range r.parts() {
			s := Suspect{Suspicion: max(c.blame[ofLoss][p], c.blame[ofSilence][p])}
			if at := (i + 1) / 2; p[1] == "" {
				s.Domain = r.Path[at]
			} else {
				s.Link = tipp.Link{From: r.Path[at-1], To: r.Path[at]}
			}
			if !seen[p] && s.Suspicion >= negligible/2 {
				seen[p], list = true, append(list, s)
			}
		}
	}
	slices.SortStableFunc(list, func(a, b Suspect) int { return cmp.Compare(b.Suspicion, a.Suspicion) })
	return list
}
