package choice

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/exposure"
	"github.com/nira/nira/tipp"
)

// MaxTerms bounds the domains and tags of one rule.
const MaxTerms = 32

// Metric is a way to order routes.
type Metric string

// The metrics.
const (
	Latency Metric = "latency"
	Loss    Metric = "loss"
	Cost    Metric = "cost"
	Hops    Metric = "hops"
)

// UnmarshalText implements encoding.TextUnmarshaler.
func (m *Metric) UnmarshalText(text []byte) error {
	if *m = Metric(text); !slices.Contains([]Metric{Latency, Loss, Cost, Hops}, *m) {
		return fmt.Errorf("%.70q is not valid; use latency, loss, cost or hops", text)
	}
	return nil
}

// Terms are domains and tags that a route may cross.
type Terms struct {
	Domains addressing.Path `json:"domains,omitempty" yaml:"domains,omitempty"`
	Tags    []string        `json:"tags,omitempty" yaml:"tags,omitempty"`
}

// IsZero reports whether there are none.
func (t Terms) IsZero() bool { return t.count() == 0 }

func (t Terms) count() int { return len(t.Domains) + len(t.Tags) }

// filter names the terms that a route crosses, or those that it does not.
func (t Terms) filter(r Route, crossed bool) (names []string) {
	for _, d := range t.Domains {
		if r.Path.Contains(d) == crossed {
			names = append(names, string(d))
		}
	}
	for _, tag := range t.Tags {
		if slices.Contains(r.Tags, tag) == crossed {
			names = append(names, "the tag "+tag)
		}
	}
	return names
}

// Rule is what one party asks of routes. Require, Avoid, MaxCost, Verified and Sealed are hard.
type Rule struct {
	// Source says whose rule it is, as in "the profile work".
	Source string `json:"-" yaml:"-"`
	// Route is preferred to all others. It may be given from either end.
	Route     addressing.Path `json:"route,omitempty" yaml:"-"`
	Require   Terms           `json:"require,omitzero" yaml:"require,omitempty"`
	Prefer    Terms           `json:"prefer,omitzero" yaml:"prefer,omitempty"`
	Avoid     Terms           `json:"avoid,omitzero" yaml:"avoid,omitempty"`
	MaxCost   *int            `json:"max_cost,omitempty" yaml:"max_cost,omitempty" range:"0 1000000000"`
	Verified  bool            `json:"verified,omitempty" yaml:"verified,omitempty"`
	Order     []Metric        `json:"order,omitempty" yaml:"order,omitempty"`
	Redundant bool            `json:"redundant,omitempty" yaml:"redundant,omitempty"`
	// Sealed forbids no route, but all plain addresses.
	Sealed bool `json:"sealed,omitempty" yaml:"sealed,omitempty"`
	// Gamma orders routes by γ·cost + (1 − γ)·risk. Order then breaks its ties.
	Gamma       *float64 `json:"gamma,omitempty" yaml:"gamma,omitempty" range:"0 1"`
	Confinement `yaml:"-"`
}

// Hard reports whether the rule can forbid a packet.
func (rule Rule) Hard() bool {
	return !rule.Require.IsZero() || !rule.Avoid.IsZero() || rule.MaxCost != nil || rule.Verified || rule.Sealed || rule.confines()
}

// IsZero reports whether the rule asks for nothing.
func (rule Rule) IsZero() bool {
	return !rule.Hard() && rule.Prefer.IsZero() && len(rule.Order)+len(rule.Route) == 0 && !rule.Redundant && rule.Gamma == nil
}

// Validate checks a rule's limits, and that it does not contradict itself.
func (rule Rule) Validate() error {
	if n := rule.Require.count() + rule.Prefer.count() + rule.Avoid.count(); n > MaxTerms {
		return fmt.Errorf("the rule names %d domains and tags; the limit is %d", n, MaxTerms)
	} else if len(rule.Route) > 2*addressing.MaxPath {
		return fmt.Errorf("the route has %d domains; the limit is %d", len(rule.Route), 2*addressing.MaxPath)
	} else if len(rule.Order) > 4 || rule.MaxCost != nil && *rule.MaxCost < 0 {
		return errors.New("the rule has more than 4 metrics, or a cost below 0")
	}
	if len(rule.Region) > exposure.MaxRegion || len(rule.Openers) > tipp.MaxHostChains {
		return fmt.Errorf("the rule has more than %d domains in its region, or %d sources", exposure.MaxRegion, tipp.MaxHostChains)
	}
	for _, tag := range slices.Concat(rule.Require.Tags, rule.Prefer.Tags, rule.Avoid.Tags) {
		if err := tipp.CheckTag(tag); err != nil {
			return err
		}
	}
	wanted := Route{Path: slices.Concat(rule.Route, rule.Require.Domains, rule.Prefer.Domains), Tags: slices.Concat(rule.Require.Tags, rule.Prefer.Tags)}
	if both := rule.Avoid.filter(wanted, true); len(both) > 0 {
		return fmt.Errorf("%s is both wanted and avoided; name it once", both[0])
	}
	return exposure.CheckGamma(rule.Gamma)
}

// objection says what the rule has against a route. What cannot be checked is refused.
func (rule Rule) objection(r Route) string {
	if crossed := rule.Avoid.filter(r, true); len(crossed) > 0 {
		return "avoids " + strings.Join(crossed, ", ")
	} else if missed := rule.Require.filter(r, false); len(missed) > 0 {
		return "requires " + strings.Join(missed, ", ")
	}
	switch {
	case rule.confines() && rule.excludes(r) != "":
		return rule.excludes(r)
	case rule.Verified && !r.Verified:
		return "requires a verified route"
	case rule.MaxCost != nil && r.Cost > uint64(*rule.MaxCost):
		return fmt.Sprint("limits the cost to ", *rule.MaxCost)
	case r.Partial && !rule.Avoid.IsZero():
		return "cannot be checked, since the name publishes no chain"
	case !r.Described && (len(rule.Avoid.Tags) > 0 || rule.MaxCost != nil):
		return "cannot be checked, since no agent has given the far half's tags and costs"
	}
	return ""
}

// Policy is some rules. Every hard one holds, and earlier preferences come first.
type Policy []Rule

// Forbids returns which rule forbids a route and why, or "" if none does.
func (p Policy) Forbids(r Route) string {
	for _, rule := range p {
		if objection := rule.objection(r); objection != "" {
			return rule.Source + " " + objection
		}
	}
	return ""
}

// Hard reports whether the policy can forbid a packet.
func (p Policy) Hard() bool { return slices.ContainsFunc(p, Rule.Hard) }

// Redundant reports whether each packet takes two routes.
func (p Policy) Redundant() bool {
	return slices.ContainsFunc(p, func(r Rule) bool { return r.Redundant })
}

// Sealed reports whether packets must be encrypted, and look alike.
func (p Policy) Sealed() bool {
	return slices.ContainsFunc(p, func(r Rule) bool { return r.Sealed })
}

// SealedBy returns the sources of the rules that ask for that, each once.
func (p Policy) SealedBy() (sources []string) {
	for _, r := range p {
		if source := cmp.Or(r.Source, "a rule"); r.Sealed && !slices.Contains(sources, source) {
			sources = append(sources, source)
		}
	}
	return sources
}

func (p Policy) misses(r Route) []int {
	misses := make([]int, len(p))
	for i, rule := range p {
		if misses[i] = len(rule.Prefer.filter(r, false)); len(rule.Route) > 0 && !r.Is(rule.Route) {
			misses[i] += MaxTerms + 1
		}
	}
	return misses
}

// Measures reports whether the order depends on probes.
func (p Policy) Measures() bool {
	return slices.ContainsFunc(p, func(r Rule) bool { return slices.Contains(r.Order, Latency) || slices.Contains(r.Order, Loss) })
}
