package agent

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/netip"
	"slices"
	"time"

	"github.com/gin-gonic/gin"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/hostagent/internal/steering"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/exposure"
	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/internal/store"
	"github.com/nira/nira/nrls"
)

// This file lists and changes the host's rules.

// spreadTime is how long a change waits for the borders and the peers.
const spreadTime = 2 * time.Second

func (a *agent) serveExposure(*gin.Context) (any, error) {
	var described api.Exposure
	err := a.loop.Call(func() { described = a.describeExposure() })
	return described, err
}

func (a *agent) serveExpose(c *gin.Context) (any, error) {
	change, err := api.Read[api.ExposureChange](c, "change")
	if err != nil {
		return nil, err
	}
	ctx := c.Request.Context()
	if err := a.expose(ctx, change); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, spreadTime)
	defer cancel()
	for spread := false; a.loop.Call(func() { spread = a.spread() }) == nil && !spread && loop.Sleep(ctx, 2*time.Millisecond); {
		continue
	}
	return a.serveExposure(c)
}

func (a *agent) spread() bool {
	for _, p := range a.peers {
		if p.met() && !p.informed(time.Time{}) {
			return false
		}
	}
	return a.exposing.Settled()
}

// expose checks a change, stores it, and applies it.
func (a *agent) expose(ctx context.Context, change api.ExposureChange) error {
	a.choosing.Lock()
	defer a.choosing.Unlock()
	var given exposure.Rules
	if err := a.loop.Call(func() { given = a.exposing.given }); err != nil {
		return err
	} else if err := a.checkChange(given, change); err != nil {
		return err
	}
	if given = given.With(change.Set, change.Remove...); change.Closed != nil {
		given.Closed = *change.Closed
	}
	rules := a.withConfigured(given)
	if err := rules.CheckLimits(); err != nil {
		return api.Errorf(http.StatusBadRequest, "%v", err)
	}
	found, failures := a.lookUpSources(ctx, exposure.Rules{Services: change.Set}.Names())
	for _, rule := range change.Set {
		for _, from := range rule.From {
			if err := sourceFailure(from, failures[from.Fold()]); err != nil {
				return err
			}
		}
	}
	var names map[exposure.Source]nrls.Host
	if err := a.settle(func(time.Time) error {
		names = a.withSources(rules, found)
		if k := change.Keep; k != nil && !a.keeps(exposure.Resolve(rules, a.placesOf(names), a.view.Domain), *k) {
			return api.Errorf(http.StatusPreconditionFailed, "this would cut off your own session, from %s to tcp/%d", k.Src, k.Port)
		}
		return nil
	}); err != nil {
		return err
	} else if err := a.saver.Write(saveRules(given), store.Put(sourceBucket, "all", names)); err != nil {
		return err
	}
	return a.settle(func(time.Time) error {
		a.exposing.given, a.exposing.rules, a.exposing.stale = given, rules, true
		a.setSources(names)
		return nil
	})
}

func sourceFailure(name exposure.Source, err error) error {
	if errors.Is(err, nrls.ErrUnknownName) {
		return api.Errorf(http.StatusNotFound, "NRLS knows no host or domain %s; check the spelling, have its border publish its prefixes, or give those", name)
	}
	return err
}

func (a *agent) checkChange(given exposure.Rules, change api.ExposureChange) error {
	configured, ports := a.config.Expose.Rules, slices.Clone(change.Remove)
	for _, rule := range change.Set {
		if err := a.config.CheckRule(rule); err != nil {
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

// keeps reports whether a table would let a connection go on.
func (a *agent) keeps(t exposure.Table, c api.Connection) bool {
	src, scope := c.Src.WithZone(""), t.Find(exposure.TCP, c.Port).Scope
	if p := a.identities[src]; p != nil {
		return a.reaches(scope, slices.Collect(maps.Keys(p.proved))...)
	}
	local := src.IsLoopback() || src == c.Dst.WithZone("") || slices.ContainsFunc(a.own, func(own steering.Address) bool { return own.Addr == src })
	return local || src.Unmap().Is4() || a.admitsPlain(scope, src, c.Dst)
}

// admitsPlain is the host's filter, for a packet that no agent has sent.
func (a *agent) admitsPlain(s *exposure.Scope, src, dst netip.Addr) bool {
	if s.Region == nil {
		return s.Sources.Has(src)
	}
	return slices.ContainsFunc(a.own, func(own steering.Address) bool {
		return own.Addr == dst && own.Way == nil && s.To(own.Segment).Has(src)
	})
}

func (a *agent) describeExposure() api.Exposure {
	e := &a.exposing
	described, configured := api.Exposure{Closed: e.rules.Closed, Rules: []api.ExposureRule{}, Chains: []api.ExposureChain{}}, map[exposure.Ports]bool{}
	warn := func(format string, args ...any) {
		if text := fmt.Sprintf(format, args...); !slices.Contains(described.Warnings, text) {
			described.Warnings = append(described.Warnings, text)
		}
	}
	for _, rule := range a.config.Expose.Services {
		configured[rule.Port] = true
	}
	for _, rule := range e.rules.Services {
		listed, scope := api.ExposureRule{Rule: rule, Configured: configured[rule.Port]}, e.table.Scopes[rule.Port]
		if scope != nil && scope.Region != nil {
			for _, chain := range e.chains {
				listed.Prefixes = exposure.Union(slices.Concat(listed.Prefixes, scope.To(chain))...)
			}
			if !slices.ContainsFunc(listed.Prefixes, func(p netip.Prefix) bool { return !a.onLAN(p) }) {
				warn("no route to %s from another domain stays inside %s; add the domains on the way, and the sources' own", rule.Port, scope.Region.Join(","))
			}
		} else if scope != nil && len(rule.From) > 0 {
			listed.Prefixes = scope.Sources
		}
		described.Rules = append(described.Rules, listed)
	}
	for _, name := range e.rules.Names() {
		if len(e.places[name]) == 0 && !a.view.Domain.Is(addressing.Domain(name)) {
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
	if e.filter != nil && (a.machine != nil || !a.connected) {
		warn("there is no session with a border, so only this host's own filter is sure to hold")
	}
	return described
}

func (a *agent) onLAN(p netip.Prefix) bool {
	return slices.ContainsFunc(a.exposing.chains, func(c addressing.Segment) bool { return addressing.Covers(c.Prefix, p) })
}
