package choice

import (
	"cmp"
	"math"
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
)

// Chooser is the state of the routes to one peer. Tell it of events, then call
// Step. The zero value has no routes. It is not safe for concurrent use.
type Chooser struct {
	policy     Policy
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
	c.candidates, c.byPair = nil, map[Pair]*candidate{}
	for _, r := range routes {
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
	c.policy, c.chosen = policy, true
	for _, r := range c.candidates {
		r.held = false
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
		c.order()
	}
}

// Step works out what follows from the events since the last call, and from the time.
func (c *Chooser) Step(now time.Time) Output {
	c.judge(now)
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
	slices.SortStableFunc(ranked, func(a, b *candidate) int { return cmp.Compare(a.standing(a == c.active), b.standing(b == c.active)) })
	return ranked
}

func (c *Chooser) choose(now time.Time) *Switch {
	old := c.active
	var best *candidate
	if ranked := c.ranked(); len(ranked) > 0 {
		best = ranked[0]
		// A first guess gets time to answer, and nothing is gained by leaving
		// one dead or untested route for another.
		if slices.Contains(ranked, old) && (c.opening && old.awaited().After(now) || old.standing(true) >= untested && old.standing(true) == best.standing(false)) {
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

// Carriers returns the routes that each packet takes: the active one, or in
// redundant mode the two most disjoint that work.
func (c *Chooser) Carriers() []Route {
	var routes []Route
	for _, r := range c.carriers() {
		routes = append(routes, r.Route)
	}
	return routes
}

func (c *Chooser) carriers() []*candidate {
	if c.twins != nil || c.active == nil {
		return c.twins
	}
	return []*candidate{c.active}
}

// pairTwins keeps to the best few routes, since it looks at each two of them.
func (c *Chooser) pairTwins() {
	if c.twins = nil; !c.policy.Redundant() {
		return
	}
	working := slices.DeleteFunc(slices.Clone(c.candidates), func(r *candidate) bool { return !r.allowed() || r.broken() || r.verdict != tipp.Up })
	working = working[:min(len(working), laterWave)]
	least := math.MaxInt
	for i, a := range working {
		for _, b := range working[i+1:] {
			if shared := overlap(a.Path, b.Path); shared < least {
				least, c.twins = shared, []*candidate{a, b}
			}
		}
		if slices.ContainsFunc(c.policy, func(rule Rule) bool { return a.Is(rule.Route) }) {
			return // a route that is asked for is one of the two
		}
	}
}

// replacedTwin tells of the failure of a redundant route that was not the active one.
func (c *Chooser) replacedTwin(old []*candidate) *Switch {
	for _, r := range old {
		if cause, reason := r.trouble(); cause != "" && c.active != nil && !slices.Contains(c.twins, r) {
			now := c.carriers()
			fresh := max(0, slices.IndexFunc(now, func(r *candidate) bool { return !slices.Contains(old, r) }))
			return &Switch{now[fresh].Route, cause, reason}
		}
	}
	return nil
}

// pathMTUTime is how long a Packet Too Big is believed, as RFC 8201 advises.
const pathMTUTime = 10 * time.Minute

// TooBig reports a Packet Too Big. A forged one only makes packets smaller.
func (c *Chooser) TooBig(now time.Time, pair Pair, mtu int) {
	if r := c.byPair[pair]; r != nil && mtu < r.mtu(now) {
		r.pathMTU, r.pathMTUEnds = max(mtu, 1280), now.Add(pathMTUTime)
	}
}

func (c *candidate) mtu(now time.Time) int {
	if now.Before(c.pathMTUEnds) {
		return min(c.MTU, c.pathMTU)
	}
	return c.MTU
}

// MTU returns the largest packet that the carriers take.
func (c *Chooser) MTU(now time.Time) int {
	mtu := math.MaxUint16
	for _, r := range c.carriers() {
		mtu = min(mtu, r.mtu(now))
	}
	return mtu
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
	Reason    string
}

// Routes returns every route, the most preferred first.
func (c *Chooser) Routes() []Status {
	var list []Status
	for _, r := range c.candidates {
		s := Status{Route: r.Route, State: r.verdict, Active: slices.Contains(c.carriers(), r), Forbidden: r.forbidden, RTT: r.rtt, Loss: r.loss(), Failures: r.failures}
		if _, s.Reason = r.trouble(); s.Reason != "" {
			s.State = tipp.Down
		} else if r.Draining {
			s.Reason = "a link on it is being drained"
		} else if r.held {
			s.Reason = "it failed lately"
		}
		list = append(list, s)
	}
	return list
}

// Works reports whether the active route is known to work.
func (c *Chooser) Works() bool { return c.active != nil && c.active.standing(true) < untested }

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
