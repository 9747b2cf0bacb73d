package choice

import (
	"cmp"
	"slices"
	"time"

	"github.com/nira/nira/tipp"
)

// Cause is why traffic moved to another route.
type Cause string

// The causes.
const (
	TIPP      Cause = "tipp"
	ICMP      Cause = "icmp"
	Timeout   Cause = "timeout"
	Choice    Cause = "choice"
	Recovery  Cause = "recovery"
	Addresses Cause = "addresses"
)

// Chooser is the state of the routes to one peer. Tell it of events, then call
// Step. The zero value has no routes. It is not safe for concurrent use.
type Chooser struct {
	rule       Rule
	candidates []*candidate // the user's choice first, then as Combine orders them
	byPair     map[Pair]*candidate
	active     *candidate // nil if no route is allowed
	announced  Pair       // the active pair, as of the last Step
	opening    bool       // the active route was a first guess
	chosen     bool       // the rule has changed, and has yet to move traffic

	detector
}

// Switch is a change of the active route.
type Switch struct {
	// To has no Pairs if no route is left.
	To     Route
	Cause  Cause
	Reason string
}

// Output is what a Chooser asks of its caller.
type Output struct {
	// Probes are to be sent now, and their answers given to Answered.
	Probes []Pair
	Switch *Switch
	// Deadline is when to call Step again, or zero.
	Deadline time.Time
}

// SetRoutes gives the present routes. What is known of a route lasts as long as
// its pair does.
func (c *Chooser) SetRoutes(routes []Route) {
	old := c.byPair
	c.candidates, c.byPair = nil, map[Pair]*candidate{}
	for _, r := range routes {
		next := old[r.Pair()]
		if next == nil || next.Pair() != r.Pair() {
			next = &candidate{verdict: tipp.Unknown}
		}
		if next.Route = r; next.broken() {
			// TIPP damps its own flaps, so the route need only answer again.
			next.verdict, next.trial, next.retryAt, next.backoff = tipp.Unknown, nil, time.Time{}, 0
		}
		c.candidates = append(c.candidates, next)
		for _, pair := range r.Pairs {
			c.byPair[pair] = next
		}
	}
	c.order()
}

// SetRule gives the user's choice. Asking for a route forgives its past.
func (c *Chooser) SetRule(rule Rule) {
	c.rule, c.chosen = rule, true
	for _, r := range c.candidates {
		r.held = false
	}
	c.order()
}

func (c *Chooser) order() {
	for _, r := range c.candidates {
		r.allowed, r.misses = c.rule.Allows(r.Route), c.rule.misses(r.Route)
	}
	slices.SortFunc(c.candidates, func(a, b *candidate) int {
		return cmp.Or(compareBools(b.allowed, a.allowed), cmp.Compare(a.misses, b.misses), a.compare(b.Route))
	})
}

// Step works out what follows from the events since the last call, and from the time.
func (c *Chooser) Step(now time.Time) Output {
	c.judge(now)
	out := Output{Switch: c.choose(now)}
	c.investigate(now, out.Switch)
	out.Probes, out.Deadline = c.probe(now), c.nextDeadline(now)
	return out
}

// ranked returns the allowed routes, the fittest first.
func (c *Chooser) ranked() []*candidate {
	ranked := slices.DeleteFunc(slices.Clone(c.candidates), func(r *candidate) bool { return !r.allowed })
	slices.SortStableFunc(ranked, func(a, b *candidate) int { return cmp.Compare(a.standing(a == c.active), b.standing(b == c.active)) })
	return ranked
}

func (c *Chooser) choose(now time.Time) *Switch {
	old := c.active
	var best *candidate
	if ranked := c.ranked(); len(ranked) > 0 {
		best = ranked[0]
		// A first guess gets time to answer, and nothing is gained by leaving
		// one dead route for another.
		if slices.Contains(ranked, old) && (c.opening && old.awaited().After(now) || old.standing(true) >= silent && old.standing(true) == best.standing(false)) {
			best = old
		}
	}
	c.active, c.opening = best, best != nil && best.verdict == tipp.Unknown && (old == nil || c.opening && old == best)
	change := &Switch{}
	var pair Pair
	if best != nil {
		change.To, pair = best.Route, best.Pair()
	}
	if pair == c.announced {
		c.chosen = c.chosen && slices.ContainsFunc(c.candidates, func(r *candidate) bool { return r.trial != nil })
		return nil
	}
	c.announced = pair
	change.Cause, change.Reason = c.explain(old)
	return change
}

func (c *Chooser) explain(old *candidate) (Cause, string) {
	if old == nil {
		return "", ""
	}
	switch cause, reason := old.trouble(); {
	case !slices.Contains(c.candidates, old):
		return Addresses, "the addresses have changed"
	case cause != "" && old.allowed:
		return cause, reason
	case c.chosen || !old.allowed:
		return Choice, "the choice has changed"
	case old.verdict == tipp.Unknown:
		return Timeout, "another route answered first"
	}
	return Recovery, "a better route works again"
}

// Active returns the route for new traffic, and false if none is allowed.
func (c *Chooser) Active() (Route, bool) {
	if c.active == nil {
		return Route{}, false
	}
	return c.active.Route, true
}

// Sources returns the best allowed pair for each of the peer's addresses, for
// a program that picks the address itself.
func (c *Chooser) Sources() []Pair {
	var pairs []Pair
	seen := map[[16]byte]bool{}
	for _, r := range slices.Insert(c.ranked(), 0, c.active) {
		if r == nil {
			continue
		}
		for _, pair := range r.Pairs {
			if !seen[pair.Dst.As16()] {
				seen[pair.Dst.As16()], pairs = true, append(pairs, pair)
			}
		}
	}
	return pairs
}

// Status is what is known of a route.
type Status struct {
	Route
	State           tipp.State
	Active, Allowed bool
	RTT             time.Duration // zero if it has never answered
	Failures        int
	Reason          string
}

// Routes returns every route, the most preferred first.
func (c *Chooser) Routes() []Status {
	var list []Status
	for _, r := range c.candidates {
		s := Status{Route: r.Route, State: r.verdict, Active: r == c.active, Allowed: r.allowed, RTT: r.rtt, Failures: r.failures}
		if _, s.Reason = r.trouble(); s.Reason != "" {
			s.State = tipp.Down
		} else if r.held {
			s.Reason = "it failed lately"
		}
		list = append(list, s)
	}
	return list
}
