package exposure

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"net/netip"
	"slices"
	"strings"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/identity"
)

// Limits on a host's rules.
const (
	MaxRules = 16384
	// So many sources may be in one rule, and so many different names in all.
	maxFrom, maxNames = 256, 256
	maxSources        = 1 << 16
)

// AgentPort is open whatever the rules, in TCP and UDP.
const AgentPort = 6473

// Source is a domain, the name of a host, an address or a prefix.
type Source string

// UnmarshalText implements encoding.TextUnmarshaler.
func (s *Source) UnmarshalText(text []byte) error {
	const maxName = 247
	*s = Source(strings.TrimSuffix(string(text), "."))
	switch p, literal := s.Prefix(); {
	case literal && (!p.Addr().Is6() || p.Addr().Is4In6()):
		return fmt.Errorf("%s is of IPv4, and rules cover only IPv6; use an IPv6 prefix", text)
	case literal && p != p.Masked():
		return fmt.Errorf("%s has bits set past its length; write %s", p, p.Masked())
	case literal && addressing.Covers(identity.Space(), p):
		return fmt.Errorf("%s is an agent's identity, which no border sees; give the host's name", text)
	case !literal && (len(*s) > maxName || slices.ContainsFunc(strings.Split(string(*s), "."), func(label string) bool { return misnamed(addressing.Domain(label)) })):
		return fmt.Errorf("%.70q is not a source; use a domain as N1, a host as bob.nira.test, or a prefix as 3fff:1::/32", text)
	}
	return nil
}

// Prefix returns what a source that is not a name stands for.
func (s Source) Prefix() (netip.Prefix, bool) {
	if addr, err := netip.ParseAddr(string(s)); err == nil && addr.Zone() == "" {
		return netip.PrefixFrom(addr, addr.BitLen()), true
	}
	p, err := netip.ParsePrefix(string(s))
	return p, err == nil
}

// Fold returns the one spelling of a name.
func (s Source) Fold() Source { return Source(strings.ToLower(string(s))) }

// Rule says who may reach some ports.
type Rule struct {
	Port Ports `json:"port" yaml:"port"`
	// From is empty for a service that is open to all.
	From    []Source        `json:"from,omitempty" yaml:"from,omitempty"`
	Through addressing.Path `json:"through,omitempty" yaml:"through,omitempty"`
	Gamma   *float64        `json:"gamma,omitempty" yaml:"gamma,omitempty"`
	Block   bool            `json:"block,omitempty" yaml:"block,omitempty"`
}

// Steers reports whether the rule has a say in the choice of routes.
func (r Rule) Steers() bool { return len(r.Through) > 0 || r.Gamma != nil }

// Names returns the sources that must be looked up, and then the domains of the region.
func (r Rule) Names() (names []Source) {
	for _, s := range r.From {
		if _, literal := s.Prefix(); !literal {
			names = append(names, s)
		}
	}
	for _, d := range r.Through {
		names = append(names, Source(d))
	}
	return names
}

// Validate checks a rule's limits, and that it does not contradict itself.
func (r Rule) Validate() error {
	switch {
	case r.Port.First == 0:
		return errors.New("the rule has no port; give one as 443, tcp/22 or udp/5000-5100")
	case r.Port.First == AgentPort && r.Port.Last == AgentPort:
		return fmt.Errorf("port %d is the agents' own, and stays open; limit it under access.peers in the agent's configuration", AgentPort)
	case r.Block && (len(r.From) > 0 || r.Steers()):
		return fmt.Errorf("%s is blocked for everyone, so it can have no sources, region or gamma; remove those, or the block", r.Port)
	case len(r.From) > maxFrom:
		return fmt.Errorf("%s has %d sources; the limit is %d", r.Port, len(r.From), maxFrom)
	case len(r.Through) > 0 && len(r.Names()) >= MaxRegion:
		return fmt.Errorf("the region of %s has %d domains and named sources; the limit is %d", r.Port, len(r.Names()), MaxRegion-1)
	case CheckGamma(r.Gamma) != nil:
		return CheckGamma(r.Gamma)
	case r.Steers() && r.Port.First != r.Port.Last:
		return fmt.Errorf("%s is a range, and a region or a gamma is for one port; give each port a rule", r.Port)
	}
	return nil
}

// CheckGamma takes that of a service, or of any other rule. It may be nil.
func CheckGamma(gamma *float64) error {
	if gamma != nil && (math.IsNaN(*gamma) || *gamma < 0 || *gamma > 1) {
		return fmt.Errorf("gamma is %v; use from 0, for risk alone, to 1, for cost alone", *gamma)
	}
	return nil
}

// Rules is all that a host has. No two have the same ports.
type Rules struct {
	Closed   bool   `json:"closed" yaml:"closed,omitempty"`
	Services []Rule `json:"services" yaml:"services,omitempty"`
}

// With returns them with some rules removed, and others in place of those that have the same ports; in order.
func (r Rules) With(set []Rule, remove ...Ports) Rules {
	byPort := map[Ports]Rule{}
	for _, rule := range r.Services {
		byPort[rule.Port] = rule
	}
	for _, p := range remove {
		delete(byPort, p)
	}
	for _, rule := range set {
		byPort[rule.Port] = rule
	}
	r.Services = slices.SortedFunc(maps.Values(byPort), func(a, b Rule) int { return a.Port.Compare(b.Port) })
	return r
}

// Has reports whether a rule has just these ports.
func (r Rules) Has(p Ports) bool {
	return slices.ContainsFunc(r.Services, func(rule Rule) bool { return rule.Port == p })
}

// IsZero reports whether they refuse nothing, and steer nobody.
func (r Rules) IsZero() bool { return !r.Closed && len(r.Services) == 0 }

// Names returns each name once, folded.
func (r Rules) Names() (names []Source) {
	for _, rule := range r.Services {
		for _, name := range rule.Names() {
			names = append(names, name.Fold())
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// CheckLimits checks those on all rules together.
func (r Rules) CheckLimits() error {
	steering, sources := 0, 0
	for _, rule := range r.Services {
		if sources += len(rule.From); rule.Steers() {
			steering += len(rule.Port.Each())
		}
	}
	switch names := len(r.Names()); {
	case len(r.Services) > MaxRules:
		return fmt.Errorf("there are %d rules; the limit is %d, so use ranges of ports", len(r.Services), MaxRules)
	case steering > MaxConfined:
		return fmt.Errorf("%d services have a region or a gamma; the limit is %d", steering, MaxConfined)
	case sources > maxSources:
		return fmt.Errorf("the rules have %d sources in all; the limit is %d", sources, maxSources)
	case names > maxNames:
		return fmt.Errorf("the rules have %d names; the limit is %d, so name domains in place of hosts", names, maxNames)
	}
	return nil
}
