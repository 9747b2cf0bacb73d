package choice

import (
	"math"
	"slices"
)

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
	working := slices.DeleteFunc(slices.Clone(c.candidates), func(r *candidate) bool { return !r.allowed() || !r.answers() || r.starved })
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
