package agent

import (
	"context"
	"errors"
	"maps"
	"net/http"
	"net/netip"
	"slices"
	"time"

	"github.com/gin-gonic/gin"

	"github.com/nira/nira/hostagent/internal/services"
	"github.com/nira/nira/hostagent/internal/steering"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/exposure"
	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/internal/reach"
	"github.com/nira/nira/internal/store"
)

// This file is the requests that list, change and explain the host's rules.

// spreadTime is how long a change waits for the borders and the peers.
const spreadTime = 2 * time.Second

func (a *agent) serveExposure(*gin.Context) (any, error) {
	var described api.Exposure
	err := a.loop.Call(func() { described = a.exposing.Describe(a.view.Domain, a.machine == nil && a.connected) })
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
	if err := a.loop.Call(func() { given = a.exposing.Given }); err != nil {
		return err
	} else if err := a.exposing.CheckChange(given, change); err != nil {
		return err
	}
	if given = given.With(change.Set, change.Remove...); change.Closed != nil {
		given.Closed = *change.Closed
	}
	rules := a.exposing.WithConfigured(given)
	if err := rules.CheckLimits(); err != nil {
		return api.Errorf(http.StatusBadRequest, "%v", err)
	}
	found, failures := a.exposing.LookUp(ctx, a.nrls, exposure.Rules{Services: change.Set}.Names())
	for _, rule := range change.Set {
		for _, from := range rule.From {
			if err := services.LookupError(from, failures[from.Fold()]); err != nil {
				return err
			}
		}
	}
	var names services.Names
	if err := a.settle(func(time.Time) error {
		names = a.exposing.NamesOf(rules, found)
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
		a.exposing.Given, a.exposing.Rules, a.exposing.Stale = given, rules, true
		a.setSources(names)
		return nil
	})
}

// keeps reports whether a table would let a connection go on.
func (a *agent) keeps(t exposure.Table, c api.Connection) bool {
	src, scope := c.Src.WithZone(""), t.Find(exposure.TCP, c.Port).Scope
	if p := a.identities[src]; p != nil {
		return a.exposing.Reaches(scope, slices.Collect(maps.Keys(p.proved))...)
	}
	local := src.IsLoopback() || src == c.Dst.WithZone("") || slices.ContainsFunc(a.own, func(own steering.Address) bool { return own.Addr == src })
	return local || src.Unmap().Is4() || services.AdmitsPlain(scope, a.own, src, c.Dst)
}

func (a *agent) serveExplanation(c *gin.Context) (any, error) {
	var x api.Explanation
	if err := errors.Join(x.Source.UnmarshalText([]byte(c.Query("source"))), x.Port.UnmarshalText([]byte(c.Query("port")))); err != nil {
		return nil, api.Errorf(http.StatusBadRequest, "%v", err)
	} else if x.Port = x.Port.Each()[0]; x.Port.First != x.Port.Last {
		return nil, api.Errorf(http.StatusBadRequest, "%s is a range; give one port", x.Port)
	} else if err := a.config.CheckRule(exposure.Rule{Port: exposure.Port(0, 1), From: []exposure.Source{x.Source}}); err != nil {
		return nil, api.Errorf(http.StatusNotFound, "%v", err)
	}
	var ends []choice.End
	prefix, literal := x.Source.Prefix()
	if !literal {
		found, failures := a.exposing.LookUp(c.Request.Context(), a.nrls, []exposure.Source{x.Source})
		if err := services.LookupError(x.Source, failures[x.Source.Fold()]); err != nil {
			return nil, err
		}
		ends = reach.Ends(found[x.Source.Fold()])
	}
	err := a.loop.Call(func() {
		if literal {
			ends = []choice.End{a.endOf(prefix.Addr())}
		}
		a.exposing.Explain(&x, a.own, ends)
	})
	return x, err
}

// endOf finds an address's chain, if the rules know it, or if it is a peer's.
func (a *agent) endOf(addr netip.Addr) choice.End {
	if chain, ok := a.exposing.ChainOf(addr); ok {
		return choice.End{Addr: addr, Segment: chain}
	}
	for _, p := range a.peers {
		if i := slices.IndexFunc(p.ends, func(e choice.End) bool { return e.Addr == addr }); i >= 0 {
			return p.ends[i]
		}
	}
	return choice.End{Addr: addr}
}
