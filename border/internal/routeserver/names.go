package routeserver

import (
	"context"
	"errors"
	"math"
	"net/http"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/gin-gonic/gin"
	"golang.org/x/time/rate"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/deadline"
	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/internal/resolver"
	"github.com/nira/nira/nrls"
)

// This file is how a host's query, or an operator's, gets from a name to its routes.

const (
	// A name in use is looked up again after recheck, and one under a hard rule after
	// follow even when idle. Any other is forgotten after idle.
	recheck, follow, idle = 5 * time.Second, 30 * time.Second, 10 * time.Minute
	// resolveTime bounds how long a host waits for probes, which a peer may simply not answer.
	resolveTime, surveyTime = 400 * time.Millisecond, 5 * time.Second
)

// names is where they are looked up. Its zone is empty if nowhere.
type names struct {
	config.SiteNRLS
	client *nrls.Client
}

// lookup is the last that the server made of a name by itself.
type lookup struct {
	at              time.Time
	running, failed bool
}

func (s *Server) useServers(cfg *config.SiteNRLS) {
	if cfg == nil {
		s.names.Store(&names{})
	} else if !reflect.DeepEqual(*cfg, s.names.Load().SiteNRLS) {
		sometimes := &rate.Sometimes{Interval: recheck}
		s.names.Store(&names{*cfg, &nrls.Client{
			Servers: config.Addresses(cfg.Servers), Zone: string(cfg.Zone), Anchors: cfg.Anchors,
			Routes:  func(server nrls.Host) []nrls.Route { return s.side.Load().RoutesTo(server) },
			Refused: func(err error) { sometimes.Do(func() { s.log.Warn("an answer of NRLS is refused", "reason", err) }) },
		}})
	}
}

// Resolver returns the hosts', but for its upstream. Call it after Set.
func (s *Server) Resolver() resolver.Resolver {
	n := s.names.Load()
	return resolver.Resolver{Zone: n.Zone, NRLS: n.client, Choose: s.resolve}
}

// follow keeps the names fresh, and returns when it is next due. A name that a profile gives
// in full is looked up unasked, so its rule binds a host that knows the address already.
func (s *Server) follow(now time.Time) (next time.Time) {
	listed := map[config.Name]bool{}
	for _, profile := range s.site.Profiles {
		for _, pattern := range profile.Match.Names {
			if !strings.Contains(string(pattern), "*") {
				listed[config.Name(pattern)] = true
			}
		}
	}
	lookups := map[config.Name]*lookup{}
	keep := func(name config.Name, ruled bool, usedAt time.Time) {
		l := s.lookups[name]
		if l == nil {
			l = &lookup{at: usedAt}
		}
		if lookups[name] = l; !l.running && (usedAt.Sub(l.at) >= recheck || ruled && now.Sub(l.at) >= follow || l.failed && now.Sub(l.at) >= retry) {
			s.refresh(name, l, now)
		}
		next = deadline.Earliest(next, now.Add(retry))
	}
	for name, p := range s.peers {
		if ruled := listed[name] || p.hard(); ruled || now.Sub(p.usedAt) < idle {
			keep(name, ruled, p.usedAt)
		} else {
			s.forget(p)
		}
	}
	for name := range listed {
		if s.peers[name] == nil {
			keep(name, true, time.Time{})
		}
	}
	s.lookups = lookups
	return next
}

func (s *Server) refresh(name config.Name, l *lookup, now time.Time) {
	n := s.names.Load()
	if l.at = now; n.client == nil || !name.In(n.Zone) {
		if p := s.peers[name]; p != nil {
			s.forget(p)
		}
		return
	}
	l.running = true
	go func() {
		host, err := n.client.Lookup(s.ctx, string(name))
		s.loop.Post(func() {
			unknown := errors.Is(err, nrls.ErrUnknownName)
			if l.running, l.failed = false, err != nil && !unknown; err == nil {
				_, err = s.learn(time.Now(), name, host)
			} else if p := s.peers[name]; p != nil && unknown {
				s.forget(p)
			}
			if err != nil && !l.failed && !unknown {
				s.log.Warn("a name is left out", "name", name, "error", err)
			}
		})
	}()
}

// await looks a name up, runs start in the loop, and waits until the condition that it returns
// holds, or until the time is up. What is known of the name serves if no server answers.
func (s *Server) await(ctx context.Context, name config.Name, limit time.Duration, start func(*peer, time.Time) loop.Condition) (p *peer, err error) {
	client := s.names.Load().client
	if client == nil {
		return nil, nrls.ErrUnknownName
	}
	host, err := client.Lookup(ctx, string(name))
	if stopped := s.loop.Await(ctx, &s.waiters, limit, func(now time.Time) loop.Condition {
		if err == nil {
			p, err = s.learn(now, name, host)
		} else if known := s.peers[name]; known != nil && !errors.Is(err, nrls.ErrUnknownName) {
			p, err = known, nil
		}
		if err != nil {
			return nil
		}
		s.watchAt = deadline.Earliest(s.watchAt, now.Add(watchEvery))
		return start(p, now)
	}); stopped != nil {
		return nil, stopped
	}
	return p, err
}

// resolve returns the address that a host should use for a name.
func (s *Server) resolve(ctx context.Context, name config.Name) (addr netip.Addr, err error) {
	p, err := s.await(ctx, name, resolveTime, func(p *peer, checked time.Time) loop.Condition {
		p.check(checked)
		return func(now time.Time) bool { return p.all(func(c *channel) bool { return c.Ready(now, checked) }) }
	})
	if err != nil {
		return addr, err
	}
	stopped := s.loop.Call(func() {
		if route, allowed := p.channels[0].Active(); allowed {
			addr = route.Pair().Dst
		} else if !p.channels[0].policy.Hard() && len(p.host.Addresses) > 0 {
			addr = p.host.Addresses[0] // the system may have a route of its own
		} else {
			err = p.problem(p.channels[0])
		}
	})
	return addr, errors.Join(stopped, err)
}

// named adapts a handler of one name. A bare label is taken to be in the zone.
func (s *Server) named(handle func(*gin.Context, config.Name) (any, error)) gin.HandlerFunc {
	return api.Handle(func(c *gin.Context) (any, error) {
		zone := s.names.Load().Zone
		if zone == "" {
			return nil, api.Errorf(http.StatusNotFound, "this route server looks no names up; give it route_server.nrls")
		}
		return api.ServeName(c, zone, zone, handle)
	})
}

func (s *Server) serveResolve(c *gin.Context, name config.Name) (any, error) {
	addr, err := s.resolve(c.Request.Context(), name)
	return api.Resolution{Name: string(name), Address: addr}, err
}

func (s *Server) serveRoutes(c *gin.Context, name config.Name) (any, error) {
	p, err := s.await(c.Request.Context(), name, surveyTime, func(p *peer, started time.Time) loop.Condition {
		p.usedAt, p.touched = started, true
		for _, c := range p.channels {
			c.Survey(started)
		}
		return func(time.Time) bool { return p.all(func(c *channel) bool { return c.Surveyed(started) }) }
	})
	if err != nil {
		return nil, err
	}
	var routes api.Routes
	profile := c.Query("profile")
	stopped := s.loop.Call(func() { routes, err = s.describe(p, profile) })
	return routes, errors.Join(stopped, err)
}

func (s *Server) describe(p *peer, profile string) (api.Routes, error) {
	i := slices.IndexFunc(s.site.Profiles, func(p config.Profile) bool { return strings.EqualFold(string(p.Name), profile) })
	c := p.channels[class(i+1)]
	if profile != "" && (i < 0 || c == nil) {
		return api.Routes{}, api.Errorf(http.StatusNotFound, "no profile %.70q matches %s by port; check the name, or leave it out", profile, p.name)
	}
	routes := api.NewRoutes(api.Choice{Name: string(p.name)}, &c.Chooser, p.ends, s.down, math.MaxUint16)
	routes.ExplainUnverified(nil, nil)
	if routes.Profile = profile; p.problem(c) != nil {
		routes.Problem = p.problem(c).Error()
	}
	return routes, nil
}
