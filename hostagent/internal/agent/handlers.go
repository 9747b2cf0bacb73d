package agent

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/gin-gonic/gin"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/hostagent/internal/session"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/identity"
	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/internal/store"
	"github.com/nira/nira/internal/textfile"
)

const (
	// echoTime covers a trial.
	echoTime = 100 * time.Millisecond
	// surveyTime is a bound that a survey's own timeouts come well within.
	surveyTime = 5 * time.Second
)

func (a *agent) addHandlers() {
	a.api.V1.GET("/routes/:name", a.named(a.serveRoutes))
	a.api.V1.GET("/resolve/:name", a.named(a.serveResolve))
	a.api.V1.POST("/bindings", api.Handle(a.serveBinding))
	a.api.V1.PUT("/choices/:name", api.Privileged, a.named(a.serveChoice))
	a.api.V1.PUT("/accepted/:name", api.Privileged, a.named(a.serveAccept))
	a.api.V1.GET("/exposure", api.Handle(a.serveExposure))
	a.api.V1.PATCH("/exposure", api.Privileged, api.Handle(a.serveExpose))
	a.api.V1.GET("/exposure/explain", api.Handle(a.serveExplanation))
	a.api.V1.GET("/profiles", api.Handle(a.serveProfiles))
	a.api.V1.PUT("/profiles/:name", api.Privileged, api.Handle(a.serveEdit))
	a.api.V1.DELETE("/profiles/:name", api.Privileged, api.Handle(a.serveEdit))
	a.api.V1.POST("/preview/:name", a.named(a.servePreview))
	a.api.V1.GET("/ping/:name", a.named(a.servePing))
	a.api.V1.GET("/traceroute/:name", a.named(a.serveTraceroute))
}

// named adapts a handler of one name.
func (a *agent) named(handle func(*gin.Context, config.Name) (any, error)) gin.HandlerFunc {
	return api.Handle(func(c *gin.Context) (any, error) {
		value, err := api.ServeName(c, a.config.NRLS.Zone, a.config.NRLS.Scope, handle)
		if isRefusal(err) {
			return nil, api.Errorf(http.StatusConflict, "%v", err)
		}
		return value, err
	})
}

func (a *agent) serveResolve(c *gin.Context, name config.Name) (any, error) {
	addr, err := a.resolve(c.Request.Context(), name)
	return api.Resolution{Name: string(name), Address: addr, Agent: identity.Space().Contains(addr)}, err
}

func (a *agent) serveRoutes(c *gin.Context, name config.Name) (any, error) {
	a.reloadProfiles()
	p, err := a.find(c.Request.Context(), name, true)
	if err != nil {
		return nil, err
	}
	var chosen *channel
	class := a.callersClass(c)
	if err := a.settle(func(time.Time) error {
		if c.Query("profile") == "" {
			chosen = a.channelFor(p, class, session.Socket{})
			return nil
		}
		profile, err := a.findProfile(c.Query("profile"))
		if err == nil {
			chosen = a.channelFor(p, profileKey(profile), session.Socket{})
		}
		return err
	}); err != nil {
		return nil, err
	}
	return a.survey(c.Request.Context(), p, chosen)
}

// survey probes every route of a channel.
func (a *agent) survey(ctx context.Context, p *peer, c *channel) (routes api.Routes, err error) {
	patience := time.Second
	if a.machine != nil {
		patience = meetTime
	}
	a.meet(ctx, p, c, patience)
	a.await(ctx, p, surveyTime, func(now time.Time) loop.Condition {
		c.chooser.Survey(now)
		c.touched, p.echoUntil = true, now.Add(echoTime)
		return func(time.Time) bool { return c.chooser.Surveyed(now) }
	})
	err = a.loop.Call(func() { routes = a.describe(p, c); p.save(time.Now()) })
	return routes, err
}

func (a *agent) serveChoice(c *gin.Context, name config.Name) (any, error) {
	asked, err := api.Read[api.Choice](c, "choice")
	if err != nil {
		return nil, err
	}
	rule := asked.Rule()
	if err := rule.Validate(); err != nil {
		return nil, api.Errorf(http.StatusBadRequest, "%v", err)
	}
	ctx := c.Request.Context()
	p, err := a.find(ctx, name, true)
	if err != nil && rule.IsZero() { // a choice can be lifted even for a name that no longer exists
		if known, _ := a.find(ctx, name, false); known != nil {
			p, err = known, nil
		}
	}
	if err != nil {
		return nil, err
	}
	main, err := a.choose(p, rule)
	if err != nil {
		return nil, err
	}
	return a.survey(ctx, p, main)
}

// choose checks a rule, stores it, applies it, and returns the main channel.
func (a *agent) choose(p *peer, rule choice.Rule) (main *channel, err error) {
	a.choosing.Lock()
	defer a.choosing.Unlock()
	var change store.Change
	if err := a.settle(func(time.Time) error { change = saveChoice(p, rule); return a.checkChoice(p, rule) }); err != nil {
		return nil, err
	} else if err := a.saver.Write(change); err != nil {
		return nil, err
	}
	err = a.settle(func(time.Time) error {
		p.chosen, main, a.stale = rule, p.main(), true
		a.saver.Put(saveChoice(p, rule)) // after any that a lookup has queued
		a.applyRules(p)
		main.chooser.SetPolicy(main.policy) // even the same choice again forgives
		return nil
	})
	return main, err
}

func (a *agent) checkChoice(p *peer, rule choice.Rule) error {
	var crossed addressing.Path
	for _, r := range p.routes {
		crossed = append(crossed, slices.DeleteFunc(slices.Clone(r.Path), crossed.Contains)...)
	}
	for _, d := range rule.Prefer.Domains {
		if !crossed.Contains(d) {
			hint := textfile.Suggest(d, crossed, fmt.Sprintf(`see "nira routes %s"`, p.name))
			return api.Errorf(http.StatusConflict, "no route to %s crosses %s, and BGP alone chooses inside the Core; %s", p.name, d, hint)
		}
	}
	switch limit := a.config.MaxPeers / 2; {
	case len(rule.Route) > 0 && !slices.ContainsFunc(p.routes, func(r choice.Route) bool { return r.Is(rule.Route) }):
		return api.Errorf(http.StatusConflict, `%s is no route to %s; see "nira routes %[2]s"`, rule.Route.Join(","), p.name)
	case rule.Sealed && !p.hasAgent():
		return api.Errorf(http.StatusConflict, "%s runs no agent, so nothing there could unseal a packet; use TLS or a tunnel instead", p.name)
	case rule.Hard() && len(p.host.Segments) == 0:
		return api.Errorf(http.StatusConflict, "cannot avoid %s: %s publishes no chain, so its half of each route is unknown; it needs a nira agent, or SVCB records", rule.Avoid.Domains.Join(","), p.name)
	case rule.Redundant && !p.hasAgent():
		return api.Errorf(http.StatusConflict, "%s runs no agent, so nothing there would remove the second copy; use --via instead", p.name)
	case p.chosen.IsZero() && !rule.IsZero() && len(a.choices()) >= limit:
		return api.Errorf(http.StatusConflict, `%d names have a choice, which is half of max_peers; lift one with "nira use NAME --auto"`, limit)
	}
	return nil
}
