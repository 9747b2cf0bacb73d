package border

import (
	"fmt"
	"net/http"
	"net/netip"
	"slices"

	"github.com/gin-gonic/gin"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/fib"
	"github.com/nira/nira/internal/store"
	"github.com/nira/nira/internal/textfile"
	"github.com/nira/nira/tipp"
)

// This file is what an operator can ask of the border.

func (r *router) addHandlers() {
	r.api.Collect(metrics{r})
	r.api.Collect(r.trust.checker)
	r.api.V1.GET("/audit", api.Handle(func(*gin.Context) (any, error) { return r.trust.ring.Export(r.domain) }))
	r.api.Root.GET("/health", api.Handle(func(*gin.Context) (any, error) { return api.Judge(r.ailments()) }))
	r.api.Root.GET("/ready", api.Handle(r.serveReady))
	r.api.V1.GET("/lookup", api.HandleLookup(func(src, dst netip.Addr) (lookup api.Lookup, err error) {
		err = r.loop.Call(func() { lookup = fib.Explain(r.tables, src, dst) })
		return lookup, err
	}))
	r.api.V1.GET("/settings", api.Handle(func(*gin.Context) (any, error) { return r.running.Load().Settings(), nil }))
	r.api.V1.GET("/counters", api.Handle(func(*gin.Context) (any, error) {
		counters, err := r.ledger.Counters()
		return api.Counters{Counters: counters}, err
	}))
	r.api.V1.Match([]string{http.MethodPut, http.MethodDelete}, "/drains/:name", api.Privileged, api.Handle(r.serveDrain))
	r.api.V1.POST("/reload", api.Privileged, api.Handle(func(*gin.Context) (any, error) {
		changes, err := r.reload()
		if err != nil {
			return nil, api.Errorf(http.StatusConflict, "%v", err)
		}
		return api.Reloaded{Changes: changes}, nil
	}))
}

// ailments are what the border itself is failing at. A neighbour that is down is not one.
func (r *router) ailments() (problems []string) {
	for _, problem := range r.problems.Range {
		problems = append(problems, problem.(string))
	}
	slices.Sort(problems)
	return problems
}

func (r *router) serveReady(*gin.Context) (any, error) {
	var lacks []string
	if err := r.loop.Call(func() { lacks = r.lacks() }); err != nil {
		return nil, err
	}
	return api.Judge(lacks)
}

// lacks says why the border cannot carry its customers' packets to the Core.
func (r *router) lacks() (lacks []string) {
	if problem, refused := r.problems.Load("kernel"); refused {
		lacks = append(lacks, problem.(string))
	}
	if !r.openAt.IsZero() {
		lacks = append(lacks, "it is still hearing from its providers, or from the Core")
	}
	if !slices.ContainsFunc(r.speaker.Chains(), func(c tipp.Chain) bool {
		return !c.Peering() && r.speaker.UpGraph().SegmentState(c.Segment) != tipp.Down
	}) {
		lacks = append(lacks, `it holds no global prefix whose chain works; see "nira status"`)
	}
	return lacks
}

func (r *router) serveDrain(c *gin.Context) (any, error) {
	name, on := addressing.Domain(c.Param("name")).Fold(), c.Request.Method == http.MethodPut
	if err := r.settle(func() error { return r.drain(name, on) }); err != nil {
		return nil, err
	}
	var found api.Neighbour
	err := r.loop.Call(func() {
		for _, n := range r.describeNeighbours() {
			if n.Name.Is(name) {
				found = n
			}
		}
	})
	return found, err
}

func (r *router) drain(name addressing.Domain, on bool) error {
	n := r.neighbours[name]
	if u := r.edge.uplinks[name]; u != nil {
		return r.drainUplink(u, on)
	} else if other := r.interior.others.Of(name); other != nil {
		return api.Errorf(http.StatusConflict, "%s is a neighbour of the router %s; drain it there", name, other.Router)
	} else if r.adjacent[name] == nil {
		var known addressing.Path
		for _, u := range r.config.Uplinks {
			known = append(known, u.Name)
		}
		for _, a := range r.adjacent {
			known = append(known, a.name)
		}
		return api.Errorf(http.StatusNotFound, "there is no neighbour %.70q; %s", name, textfile.Suggest(name, known, `see "nira status"`))
	} else if n == nil && on && r.config.Core.KernelTable != 0 {
		return api.Errorf(http.StatusConflict, "another daemon speaks BGP with %s; drain the link there", name)
	}
	if err := r.db.Write(store.Put(drainBucket, string(name), on)); err != nil {
		return fmt.Errorf("storing the drain: %w", err)
	}
	if r.draining[string(name)], r.stale = on, true; n != nil {
		r.speaker.Update(r.termsOf(n.Contract))
	}
	r.log.Info("drain", "neighbour", name, "on", on)
	return nil
}
