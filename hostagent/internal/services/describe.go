package services

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/exposure"
)

// Describe lists the rules of a host in a domain, and warns of those that do less than they say.
func (e *Exposed) Describe(home addressing.Domain, hasBorder bool) api.Exposure {
	described, configured := api.Exposure{Closed: e.Rules.Closed, Rules: []api.ExposureRule{}, Chains: []api.ExposureChain{}}, map[exposure.Ports]bool{}
	warn := func(format string, args ...any) {
		if text := fmt.Sprintf(format, args...); !slices.Contains(described.Warnings, text) {
			described.Warnings = append(described.Warnings, text)
		}
	}
	for _, rule := range e.config.Expose.Services {
		configured[rule.Port] = true
	}
	for _, rule := range e.Rules.Services {
		listed, scope := api.ExposureRule{Rule: rule, Configured: configured[rule.Port]}, e.Table.Scopes[rule.Port]
		if scope != nil && scope.Region != nil {
			for _, chain := range e.Chains {
				listed.Prefixes = exposure.Union(slices.Concat(listed.Prefixes, scope.To(chain))...)
			}
			if !slices.ContainsFunc(listed.Prefixes, func(p netip.Prefix) bool { return !e.onLAN(p) }) {
				warn("no route to %s from another domain stays inside %s; add the domains on the way, and the sources' own", rule.Port, scope.Region.Join(","))
			}
		} else if scope != nil && len(rule.From) > 0 {
			listed.Prefixes = scope.Sources
		}
		described.Rules = append(described.Rules, listed)
	}
	for _, name := range e.Rules.Names() {
		if len(e.Places[name]) == 0 && !home.Is(addressing.Domain(name)) {
			warn("NRLS has no addresses for %s, so its hosts are not admitted", name)
		}
	}
	for _, s := range e.Standing() {
		described.Chains = append(described.Chains, api.ExposureChain{Segment: s.Chain, Entries: s.Whole, Borders: append([]exposure.Verdict{}, s.Receipt.Verdicts...)})
		if s.Whole > exposure.MaxEntries {
			warn("the rules come to %d entries, and an announcement has room for %d, so the borders get less", s.Whole, exposure.MaxEntries)
		}
		for _, v := range s.Receipt.Verdicts {
			if v.Outcome != exposure.Enforced {
				warn("%s has %s the rules: %s; this host's own filter still holds", v.Domain, v.Outcome, v.Reason)
			}
		}
	}
	if e.Filter != nil && !hasBorder {
		warn("there is no session with a border, so only this host's own filter is sure to hold")
	}
	return described
}

func (e *Exposed) onLAN(p netip.Prefix) bool {
	return slices.ContainsFunc(e.Chains, func(c addressing.Segment) bool { return addressing.Covers(c.Prefix, p) })
}
