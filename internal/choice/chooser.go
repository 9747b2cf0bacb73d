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
	Peer      Cause = "peer"
	Drain     Cause = "drain"
	Data      Cause = "data"
)

// Chooser is the state of the routes to one peer. Tell it of events, then call
// Step. The zero value has no routes. It is not safe for concurrent use.
type Chooser struct {
	policy     Policy
	routes     []Route      // as they were given
	followed   string       // the key of the route that the peer has chosen
	twins      []*candidate // in redundant mode
	unordered  bool
	candidates []*candidate // the user's choice first, then as Combine orders them
	byPair     map[Pair]*candidate
	active     *candidate // nil if no route is allowed
	announced  Pair       // the active pair, as of the last Step
	opening    bool       // the active route was a first guess
	chosen     bool       // the rule has changed, and has yet to move traffic
	past       Memory
	switchedAt time.Time
	detours    int

	blame     [cases]map[part]float64
	weighedAt time.Time
	reweigh   bool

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
	// Doubt means that we suspect the active route, which the probes should tell the peer.
	Doubt  bool
	Switch *Switch
	// Deadline is when to call Step again, or zero.
	Deadline time.Time
}

// SetRoutes gives the present routes. What is known of a route lasts as long as
// its pair does.
func (c *Chooser) SetRoutes(routes []Route) {
	old := c.byPair
	c.past = c.Memory()
	c.routes, c.candidates, c.byPair, c.reweigh = routes, nil, map[Pair]*candidate{}, true
	for _, r := range routes {
		r = c.policy.fit(r)
		next := old[r.Pair()]
		if next == nil || next.Pair() != r.Pair() {
			next = &candidate{verdict: tipp.Unknown}
			next.recall(c.past[r.Key()])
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
	c.applyPolicy()
}

// SetPolicy gives the rules. Asking for a route forgives its past.
func (c *Chooser) SetPolicy(policy Policy) {
	refit := slices.ContainsFunc(c.routes, func(r Route) bool { return c.policy.fit(r).Pair() != policy.fit(r).Pair() })
	if c.policy, c.chosen, c.reweigh = policy, true, true; refit {
		c.SetRoutes(c.routes)
	}
	for _, r := range c.candidates {
		r.held, r.starvation = false, starvation{}
	}
	c.applyPolicy()
}

func (c *Chooser) applyPolicy() {
	for _, r := range c.candidates {
		r.forbidden, r.misses = c.policy.Forbids(r.Route), c.policy.misses(r.Route)
	}
	c.order()
}

// Follow adopts the route that the peer has chosen, and has found to work. We
// still leave it on evidence of our own.
func (c *Chooser) Follow(now time.Time, pair Pair) {
	if r := c.byPair[pair]; r != nil && !r.broken() {
		c.followed, r.verdict, r.held, r.answeredAt, r.trial = r.Key(), tipp.Up, false, now, nil
		r.starvation, c.reweigh = starvation{}, true
		c.order()
	}
}

// Step works out what follows from the events since the last call, and from the time.
func (c *Chooser) Step(now time.Time) Output {
	c.forgetCongestion(now)
	if c.judge(now); c.reweigh || now.Sub(c.weighedAt) >= weighPeriod {
		c.weigh(now)
	}
	if c.unordered {
		c.order()
	}
	out := Output{Switch: c.choose(now)}
	twins := c.twins
	c.pairTwins()
	if c.investigate(now, out.Switch); out.Switch == nil {
		out.Switch = c.replacedTwin(twins)
	}
	out.Doubt = c.active != nil && c.active.trial != nil && !c.active.trial.hinted && c.doubted.Equal(c.active.trial.started)
	out.Probes, out.Deadline = c.probe(now), c.nextDeadline(now)
	return out
}

// ranked returns the allowed routes, the fittest first.
func (c *Chooser) ranked() []*candidate {
	ranked := slices.DeleteFunc(slices.Clone(c.candidates), func(r *candidate) bool { return !r.allowed() })
	slices.SortStableFunc(ranked, c.byFitness)
	return ranked
}

func (c *Chooser) byFitness(a, b *candidate) int {
	standing := a.standing(a == c.active)
	if order := cmp.Compare(standing, b.standing(b == c.active)); order != 0 || standing != starving {
		return order
	}
	return a.starvedAt.Compare(b.starvedAt) // so each has its turn
}

// fittest returns the first that ranked would, or nil. Each Step needs it, and few need the rest.
func (c *Chooser) fittest() (best *candidate) {
	for _, r := range c.candidates {
		if r.allowed() && (best == nil || c.byFitness(r, best) < 0) {
			best = r
		}
	}
	return best
}

func (c *Chooser) choose(now time.Time) *Switch {
	old, best := c.active, c.fittest()
	if old != best && slices.Contains(c.candidates, old) && old.allowed() {
		// A first guess gets time to answer, and nothing is gained by leaving
		// one dead or untested route for another.
		if c.opening && old.awaited().After(now) || !old.answers() && old.standing(true) == best.standing(false) || c.hearsOut(old, best) {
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
	c.announced, c.switchedAt = pair, now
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
	case cause != "" && old.allowed():
		return cause, reason
	case old.Draining && old.allowed() && !c.active.Draining:
		return Drain, "a link on the route is being drained"
	case c.chosen || !old.allowed():
		return Choice, "the choice has changed"
	case c.active.Key() == c.followed:
		return Peer, "the peer has moved"
	case old.verdict == tipp.Unknown:
		return Timeout, "another route answered first"
	}
	return Recovery, "a better route works"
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
	State  tipp.State
	Active bool
	// Forbidden names the rule that forbids the route, if one does.
	Forbidden string
	RTT       time.Duration // zero if it has never answered
	Loss      float64
	Failures  int
	// Suspicion is from 0 to 1.
	Suspicion float64
	Reason    string
}

// Routes returns every route, the most preferred first.
func (c *Chooser) Routes() []Status {
	var list []Status
	for _, r := range c.candidates {
		s := Status{Route: r.Route, State: r.verdict, Active: slices.Contains(c.carriers(), r), Forbidden: r.forbidden, RTT: r.rtt, Loss: r.loss(), Failures: r.failures + r.starvations}
		s.Suspicion = max(r.suspicion[ofLoss], r.suspicion[ofSilence])
		switch cause, reason := r.trouble(); {
		case cause == Data:
			s.Reason = reason
		case cause != "":
			s.State, s.Reason = tipp.Down, reason
		case r.Draining:
			s.Reason = "a link on it is being drained"
		case r.held:
			s.Reason = "it failed lately"
		}
		list = append(list, s)
	}
	return list
}

// Works reports whether the active route is known to answer.
func (c *Chooser) Works() bool { return c.active != nil && c.active.answers() }

// Stranded reports whether every allowed route has failed.
func (c *Chooser) Stranded() bool { return c.active != nil && c.active.standing(true) >= silent }

// Uses reports whether a pair means the active route.
func (c *Chooser) Uses(pair Pair) bool { return c.byPair[pair] == c.active }

// Allows reports whether a pair means a route that the policy allows.
func (c *Chooser) Allows(pair Pair) bool { return c.byPair[pair] != nil && c.byPair[pair].allowed() }

// Fittest returns the pair of each allowed route, the likeliest to work first.
func (c *Chooser) Fittest() (pairs []Pair) {
	for _, r := range c.ranked() {
		pairs = append(pairs, r.Pair())
	}
	return pairs
}
