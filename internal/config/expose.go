package config

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/nira/nira/internal/exposure"
	"github.com/nira/nira/internal/textfile"
)

// Expose is a host's rules, to which "nira expose" adds.
type Expose struct {
	exposure.Rules `yaml:",inline"`
	// Lifetime is how long the borders keep the rules after the host has gone.
	Lifetime time.Duration `yaml:"lifetime,omitempty" range:"1s 1h"`
}

func (a *Agent) checkExpose(doc *textfile.Document) {
	e := &a.Expose
	if err := e.CheckLimits(); err != nil {
		doc.Failf(&e.Services, "%w", err)
		return
	}
	first := map[exposure.Ports]*exposure.Rule{}
	for i := range e.Services {
		rule := &e.Services[i]
		if err := a.CheckRule(*rule); err != nil {
			doc.Failf(rule, "%w", err)
		} else if rule.From != nil && len(rule.From) == 0 { // as when its last item is taken out
			doc.Failf(&rule.From, `from is empty; list whom it admits, remove it to admit everyone, or write "block: true"`)
		} else if rule.Through != nil && len(rule.Through) == 0 {
			doc.Failf(&rule.Through, "through is empty; list the region's domains, or remove it to allow every route")
		} else if other := first[rule.Port]; other != nil {
			doc.Failf(rule, "%s also has a rule on line %d; make them one", rule.Port, doc.Line(other))
		}
		first[rule.Port] = rule
	}
}

// CheckRule says why the agent could not keep one.
func (a *Agent) CheckRule(rule exposure.Rule) error {
	if i := slices.IndexFunc(rule.Names(), func(s exposure.Source) bool { return !a.NRLS.Zone.Complete(string(s.Fold())).In(a.NRLS.Scope) }); i >= 0 {
		return fmt.Errorf("%s is outside the zone %s; check the spelling, or give a prefix", rule.Names()[i], a.NRLS.Scope)
	} else if len(rule.Through) > 0 && a.Interface == "" {
		return errors.New("a region needs a border, since ordinary uplinks do not say which domains they cross; leave it out")
	}
	return rule.Validate()
}

// Announcements is how a border treats those of hosts.
type Announcements struct {
	// Aggregate makes it an aggregation point, which passes none on.
	Aggregate bool `yaml:"aggregate,omitempty"`
	// The quotas are in entries. That of a customer is for all the hosts below it.
	HostQuota     *int `yaml:"host_quota,omitempty" range:"0 262144"`
	CustomerQuota *int `yaml:"customer_quota,omitempty" range:"0 262144"`
}

// Quotas returns them, or their defaults.
func (a Announcements) Quotas() (host, customer int) {
	return or(a.HostQuota, 4096), or(a.CustomerQuota, 65536)
}
