// Package services is what a host exposes: its rules, what their names stand for, and what
// follows for a peer or a packet. The agent feeds it, and gives the result to the kernel and the border.
package services

import (
	"net/http"
	"slices"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/hostagent/internal/steering"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/exposure"
)

// Exposed is not safe for concurrent use.
type Exposed struct {
	*exposure.Announcer
	config *config.Agent

	Given exposure.Rules // by command
	Rules exposure.Rules // with those of the configuration
	Names Names
	// Ephemeral is where replies to the host's own datagrams come.
	Ephemeral exposure.Ports
	// Stale means that one of those has changed since the rest was made.
	Stale bool

	Places exposure.Places
	Chains []addressing.Segment // for which the rest was made
	Table  exposure.Table
	Filter *steering.Exposure // nil if there are no rules
}

// New starts from what was stored.
func New(cfg *config.Agent, given exposure.Rules, names Names, ephemeral exposure.Ports) *Exposed {
	e := &Exposed{Announcer: exposure.NewAnnouncer(cfg.Key, cfg.Expose.Lifetime), config: cfg, Given: given, Names: names, Ephemeral: ephemeral, Stale: true}
	e.Rules = e.WithConfigured(given)
	return e
}

// WithConfigured adds the file's rules, which win.
func (e *Exposed) WithConfigured(given exposure.Rules) exposure.Rules {
	given.Closed = given.Closed || e.config.Expose.Closed
	return given.With(e.config.Expose.Services)
}

// CheckChange refuses one that is not valid, or that touches what the configuration says. Any goroutine may call it.
func (e *Exposed) CheckChange(given exposure.Rules, change api.ExposureChange) error {
	configured, ports := e.config.Expose.Rules, slices.Clone(change.Remove)
	for _, rule := range change.Set {
		if err := e.config.CheckRule(rule); err != nil {
			return api.Errorf(http.StatusBadRequest, "%v", err)
		}
		ports = append(ports, rule.Port)
	}
	if i := slices.IndexFunc(ports, configured.Has); i >= 0 {
		return api.Errorf(http.StatusConflict, "the rule for %s is in the agent's configuration; change it there, and restart the agent", ports[i])
	} else if i := slices.IndexFunc(change.Remove, func(p exposure.Ports) bool { return !given.Has(p) }); i >= 0 {
		return api.Errorf(http.StatusNotFound, `there is no rule for %s; write its ports as "nira expose" lists them`, change.Remove[i])
	} else if change.Closed != nil && !*change.Closed && configured.Closed {
		return api.Errorf(http.StatusConflict, "the agent's configuration closes the host; change expose.closed there, and restart the agent")
	}
	return nil
}
