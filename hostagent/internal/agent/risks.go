package agent

import (
	"maps"
	"slices"

	"github.com/nira/nira/internal/choice"
)

// setRisks moves open connections at once, as a change to a rule does.
func (a *agent) setRisks(risks choice.Risks) {
	if maps.Equal(risks, a.risks) {
		return
	}
	a.risks = risks
	for _, p := range a.peers {
		a.reroute(p)
		for _, c := range p.channels {
			if slices.ContainsFunc(c.policy, func(rule choice.Rule) bool { return rule.Gamma != nil }) {
				c.chooser.SetPolicy(c.policy)
			}
		}
	}
}
