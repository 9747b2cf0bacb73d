// Package atlas is the API of an internet too large to play with: a search of its
// networks, the up-graph of each, and the paper's plots.
package atlas

import (
	"context"
	"maps"
	"net/http"
	"runtime/debug"
	"slices"
	"sync"

	"github.com/gin-gonic/gin"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/sim/plot"
	"github.com/nira/nira/internal/sim/study"
)

// maxFound networks are listed.
const maxFound = 12

type atlas struct {
	study *study.Study
	// explaining bounds the memory of requests that come together.
	explaining sync.Mutex

	mu       sync.Mutex
	progress plots
	charts   map[string]plot.Chart
}

// plots is how far the whole run has come.
type plots struct {
	// State is idle, running, done or failed.
	State string   `json:"state"`
	Step  string   `json:"step,omitempty"`
	Done  float64  `json:"done"`
	Error string   `json:"error,omitempty"`
	Names []string `json:"names,omitempty"`
}

// Handler serves a study that has not run, until the context ends.
func Handler(ctx context.Context, name string, s *study.Study) http.Handler {
	a := &atlas{study: s.Fork(func(string, float64) {}), progress: plots{State: "idle"}}
	r := api.NewRouter("atlas", func(context.Context) (api.Status, error) {
		status := api.BareStatus("atlas")
		status.Name = name
		return status, nil
	})
	r.V1.GET("/networks", api.Handle(func(c *gin.Context) (any, error) { return s.Search(c.Query("search"), maxFound), nil }))
	r.V1.GET("/networks/:name", api.Handle(a.explain))
	r.V1.GET("/plots", api.Handle(func(*gin.Context) (any, error) { return a.update(func(*plots) {}), nil }))
	r.V1.POST("/plots", api.Handle(func(*gin.Context) (any, error) {
		return a.update(func(p *plots) {
			if p.State == "idle" || p.State == "failed" {
				*p = plots{State: "running"}
				go a.draw(ctx)
			}
		}), nil
	}))
	r.V1.GET("/plots/:name", api.Handle(a.serveChart))
	return r
}

func (a *atlas) explain(c *gin.Context) (any, error) {
	found, err := a.study.Find(c.Param("name"))
	if err != nil {
		return nil, api.Errorf(http.StatusNotFound, "%v", err)
	}
	a.explaining.Lock()
	defer a.explaining.Unlock()
	return a.study.Explain(c.Request.Context(), found[0])
}

func (a *atlas) update(change func(*plots)) plots {
	a.mu.Lock()
	defer a.mu.Unlock()
	change(&a.progress)
	return a.progress
}

func (a *atlas) draw(ctx context.Context) {
	defer debug.FreeOSMemory()
	whole := a.study.Fork(func(step string, done float64) { a.update(func(p *plots) { p.Step, p.Done = step, done }) })
	var report study.Report
	err := whole.Run(ctx)
	if err == nil {
		report, err = whole.Report(ctx)
	}
	a.update(func(p *plots) {
		if err != nil {
			*p = plots{State: "failed", Error: err.Error()}
			return
		}
		a.charts = report.Plots()
		*p = plots{State: "done", Done: 1, Names: slices.Sorted(maps.Keys(a.charts))}
	})
}

func (a *atlas) serveChart(c *gin.Context) (any, error) {
	a.mu.Lock()
	chart, drawn := a.charts[c.Param("name")]
	a.mu.Unlock()
	if !drawn {
		return nil, api.Errorf(http.StatusNotFound, "there is no such plot yet; GET /v1/plots lists them")
	}
	c.Data(http.StatusOK, "image/svg+xml", chart.SVG())
	return nil, nil
}
