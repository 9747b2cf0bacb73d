package hostagent

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/gin-gonic/gin"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/textfile"
	"github.com/nira/nira/nrls"
	"github.com/nira/nira/tipp"
)

const (
	maxChoices     = 512
	maxRuleDomains = 32
	// surveyTime is a bound that a survey's own timeouts come well within.
	surveyTime = 5 * time.Second
)

func (a *agent) addHandlers() {
	a.api.V1.GET("/routes/:name", a.named(func(c *gin.Context, name config.Name) (any, error) {
		return a.survey(c.Request.Context(), name, func(*peer) error { return nil })
	}))
	a.api.V1.PUT("/choices/:name", api.Privileged, a.named(a.serveChoice))
	a.api.V1.GET("/ping/:name", a.named(a.servePing))
	a.api.V1.GET("/traceroute/:name", a.named(a.serveTraceroute))
}

// named adapts a handler of one name. A bare label is taken to be in the zone.
func (a *agent) named(handle func(*gin.Context, config.Name) (any, error)) gin.HandlerFunc {
	return api.Handle(func(c *gin.Context) (any, error) {
		text, zone := c.Param("name"), a.config.NRLS.Zone
		if !strings.Contains(text, ".") {
			text += "." + string(zone)
		}
		name, err := config.ParseName(text)
		if err != nil {
			return nil, api.Errorf(http.StatusBadRequest, "%v", err)
		} else if !name.In(zone) {
			return nil, api.Errorf(http.StatusNotFound, "unknown name %s: it is outside the zone %s; check the spelling", name, zone)
		}
		value, err := handle(c, name)
		if errors.Is(err, nrls.ErrUnknownName) {
			return nil, api.Errorf(http.StatusNotFound, "%v", err)
		}
		return value, err
	})
}

// survey runs prepare in the loop, then probes every route to a name.
func (a *agent) survey(ctx context.Context, name config.Name, prepare func(*peer) error) (routes api.Routes, err error) {
	err = a.await(ctx, name, true, surveyTime, func(p *peer, now time.Time) (func(time.Time) bool, error) {
		if err := prepare(p); err != nil {
			return nil, err
		}
		p.chooser.Survey(now)
		return func(time.Time) bool { return p.chooser.Surveyed(now) }, nil
	}, func(p *peer) error {
		routes = api.Routes{Choice: p.choice(), Routes: describe(p.chooser.Routes())}
		if problem := a.problem(p); problem != nil {
			routes.Problem = problem.Error()
		}
		return nil
	})
	return routes, err
}

func (p *peer) choice() api.Choice {
	return api.Choice{Name: string(p.name), Via: p.rule.Via, Avoid: p.rule.Avoid}
}

func describe(routes []choice.Status) []api.Route {
	list := []api.Route{}
	for _, r := range routes {
		route := api.Route{
			Path: r.Path, Partial: r.Partial, Src: r.Pair().Src, Dst: r.Pair().Dst, State: r.State,
			Active: r.Active, Avoided: !r.Allowed, Failures: r.Failures, Reason: r.Reason,
		}
		if r.State == tipp.Up {
			route.RTT = new(api.Milliseconds(r.RTT))
		}
		list = append(list, route)
	}
	return list
}

// problem says why no route to a peer works, or returns nil.
func (a *agent) problem(p *peer) error {
	routes := p.chooser.Routes()
	works := func(r choice.Status) bool { return r.State == tipp.Up }
	var why string
	switch {
	case slices.ContainsFunc(routes, func(r choice.Status) bool { return r.Allowed && works(r) }):
		return nil
	case len(a.own) == 0:
		why = `this host has no address yet; see "nira status"`
	case len(routes) == 0:
		why = "none of its segments joins one of ours; one of the two hosts needs a provider that reaches the Core"
	case slices.ContainsFunc(routes, works):
		why = fmt.Sprintf(`every route that works is forbidden by --avoid %s; lift the rule with "nira use %s --auto"`, p.rule.Avoid.Join(","), p.name)
	default:
		why = fmt.Sprintf(`of %d, none answers; check that the host is running, and the links in "nira status"`, len(routes))
	}
	return fmt.Errorf("no working route to %s: %s", p.name, why)
}

func (a *agent) serveChoice(c *gin.Context, name config.Name) (any, error) {
	var asked api.Choice
	if err := c.ShouldBindJSON(&asked); err != nil {
		return nil, api.Errorf(http.StatusBadRequest, "reading the choice: %v", err)
	}
	rule := choice.Rule{Via: asked.Via, Avoid: asked.Avoid}
	if len(rule.Via)+len(rule.Avoid) > maxRuleDomains {
		return nil, api.Errorf(http.StatusBadRequest, "a choice may name at most %d domains", maxRuleDomains)
	} else if i := slices.IndexFunc(rule.Via, rule.Avoid.Contains); i >= 0 {
		return nil, api.Errorf(http.StatusBadRequest, "%s is both preferred and avoided; name it once", rule.Via[i])
	}
	// A choice can be lifted even for a name that no longer exists.
	var lifted bool
	var err error
	if stopped := a.loop.Call(func() {
		if p := a.peers[name]; p != nil && rule.IsZero() && !p.rule.IsZero() {
			lifted, err = true, a.choose(p, rule)
		}
	}); stopped != nil || err != nil {
		return nil, errors.Join(stopped, err)
	}
	routes, err := a.survey(c.Request.Context(), name, func(p *peer) error { return a.choose(p, rule) })
	if err != nil && lifted {
		return api.Routes{Choice: api.Choice{Name: string(name)}, Routes: []api.Route{}, Problem: err.Error()}, nil
	}
	return routes, err
}

// choose checks a rule against the peer's routes, stores it, and applies it.
func (a *agent) choose(p *peer, rule choice.Rule) error {
	var crossed addressing.Path
	for _, r := range p.routes {
		crossed = append(crossed, slices.DeleteFunc(slices.Clone(r.Path), crossed.Contains)...)
	}
	for _, d := range rule.Via {
		if !crossed.Contains(d) {
			hint := textfile.Suggest(d, crossed, fmt.Sprintf(`see "nira routes %s"`, p.name))
			return api.Errorf(http.StatusConflict, "no route to %s crosses %s; %s", p.name, d, hint)
		}
	}
	if len(rule.Avoid) > 0 && len(p.host.Segments) == 0 {
		return api.Errorf(http.StatusConflict, "cannot avoid %s: %s publishes no chain, so its half of each route is unknown; it needs a nira agent, or SVCB records", rule.Avoid.Join(","), p.name)
	}
	if p.rule.IsZero() && !rule.IsZero() && len(a.choices()) >= maxChoices {
		return api.Errorf(http.StatusConflict, `%d names have a choice, which is the limit; lift one with "nira use NAME --auto"`, maxChoices)
	}
	if err := a.db.Write(saveChoice(p.name, rule, p.host)); err != nil {
		return err
	}
	p.setRule(rule)
	a.stale = true
	return nil
}

func (a *agent) choices() []api.Choice {
	var choices []api.Choice
	for _, p := range a.peers {
		if !p.rule.IsZero() {
			choices = append(choices, p.choice())
		}
	}
	slices.SortFunc(choices, func(x, y api.Choice) int { return cmp.Compare(x.Name, y.Name) })
	return choices
}

func (a *agent) serveStatus(context.Context) (s api.Status, err error) {
	err = a.loop.Call(func() {
		s = api.NewStatus("agent", a.view.Assignment.Chains, a.view.UpGraph, a.address)
		s.Name, s.Key, s.Servers, s.Choices = string(a.config.Name), keys.PublicOf(a.config.Key).String(), a.publisher.Status(), a.choices()
		border := api.Neighbour{Name: a.view.Domain, Relationship: string(tipp.Border), Interface: string(a.config.Interface), State: tipp.Up}
		if links, _ := a.keeper.Links(); !links[border.Interface].Up {
			border.State, border.Reason = tipp.Down, api.NoCarrier(border.Interface)
		} else if !a.connected {
			border.State, border.Reason = tipp.Down, cmp.Or(a.lost, "no border has answered on this interface")
		}
		s.Neighbours = append(s.Neighbours, border)
	})
	return s, err
}
