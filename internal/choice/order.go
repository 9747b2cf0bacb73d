package choice

import (
	"cmp"
	"math"
	"slices"
	"time"
)

// criterion is one step in the ordering of routes. Lower is better.
type criterion struct {
	why   string
	score func(*candidate) int64
}

// With no order given, only large differences in what is measured count.
const (
	lossy       = 0.1
	latencyStep = 20 * time.Millisecond
)

func one(condition bool) int64 {
	if condition {
		return 1
	}
	return 0
}

func latency(step time.Duration) func(*candidate) int64 {
	return func(r *candidate) int64 { return int64(cmp.Or(r.rankedRTT, math.MaxInt64) / step) }
}

func metric(m Metric) criterion {
	switch m {
	case Latency:
		return criterion{"it has the lowest latency", latency(time.Millisecond)}
	case Loss:
		return criterion{"it has the least loss", func(r *candidate) int64 { return int64(100 * r.rankedLoss) }}
	case Cost:
		return criterion{"it costs least", func(r *candidate) int64 { return int64(r.Cost) }}
	default:
		return criterion{"it has the fewest hops", func(r *candidate) int64 { return int64(len(r.Path)) }}
	}
}

func (c *Chooser) criteria() []criterion {
	list := []criterion{{"the rules allow no other", func(r *candidate) int64 { return one(!r.allowed()) }}}
	list = append(list, criterion{"the others cross a link that is being drained", func(r *candidate) int64 { return one(r.Draining) }})
	if c.followed != "" {
		list = append(list, criterion{"the peer, which opened the connections, chose it", func(r *candidate) int64 { return one(r.Key() != c.followed) }})
	}
	list = append(list, criterion{"the others have more in common with routes that lost data", c.distrust})
	// Only a rule's preference outranks this. No measure does.
	unmetered := criterion{"the others are metered", func(r *candidate) int64 { return one(slices.Contains(r.Tags, Metered)) }}
	for i, rule := range c.policy {
		if list = append(list, criterion{rule.Source + " prefers it", func(r *candidate) int64 { return int64(r.misses[i]) }}); len(rule.Order) > 0 || rule.Gamma != nil {
			list = append(list, unmetered)
		}
		if rule.Gamma != nil {
			list = append(list, balance(rule))
		}
		for _, m := range rule.Order {
			list = append(list, metric(m))
		}
	}
	return append(list, unmetered,
		criterion{"others lose packets", func(r *candidate) int64 { return one(r.rankedLoss > lossy) }},
		criterion{"it is valley-free", func(r *candidate) int64 { return one(r.Transit != "") }},
		criterion{"the peer prefers it", func(r *candidate) int64 { return int64(r.far) }},
		criterion{"this host prefers it", func(r *candidate) int64 { return int64(r.own) }},
		// A route that has never answered is given its chance.
		criterion{"it is much faster", func(r *candidate) int64 { return int64(r.rankedRTT / latencyStep) }},
		metric(Hops), metric(Cost))
}

// decide compares two routes, and returns the criterion that tells them apart.
func decide(criteria []criterion, a, b *candidate) (int, string) {
	for _, by := range criteria {
		if order := cmp.Compare(by.score(a), by.score(b)); order != 0 {
			return order, by.why
		}
	}
	return a.compare(b.Route), "it is the first of equals"
}

func (c *Chooser) order() {
	criteria := c.criteria()
	slices.SortFunc(c.candidates, func(a, b *candidate) int { order, _ := decide(criteria, a, b); return order })
	c.unordered = false
}

// demotedByLoss reports whether a route would outrank the active one, but for the probes that it has lost.
func (c *Chooser) demotedByLoss(r *candidate) bool {
	if r.rankedLoss <= lossy || r == c.active {
		return false
	}
	spared := *r
	spared.rankedLoss = c.active.rankedLoss
	order, _ := decide(c.criteria(), &spared, c.active)
	return order < 0
}

// Why says why the active route won.
func (c *Chooser) Why() string {
	switch at := slices.Index(c.candidates, c.active); {
	case at < 0 || !c.Works():
		return ""
	case c.twins != nil:
		return "these two are the most disjoint"
	case at > 0:
		_, reason := c.candidates[0].trouble()
		return "the preferred route is not in use: " + cmp.Or(reason, "it has yet to stay healthy")
	case len(c.candidates) == 1:
		return "it is the only route"
	}
	// The last allowed route is told from it soonest, and the next best latest.
	others := slices.DeleteFunc(slices.Clone(c.candidates[1:]), func(r *candidate) bool { return !r.allowed() })
	if len(others) == 0 {
		others = c.candidates[1:]
	}
	criteria := c.criteria()
	_, first := decide(criteria, c.active, others[len(others)-1])
	if _, last := decide(criteria, c.active, others[0]); last != first {
		return first + "; and of those like it, " + last
	}
	return first
}
