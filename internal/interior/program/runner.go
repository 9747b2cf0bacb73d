// Package program carries out an operator's orders on one router of a domain: it fetches modules,
// runs their algorithms and applets, reports how far it has come, and changes over without loops.
// Operator is the other end. docs/algorithms.md describes both.
package program

import (
	"bytes"
	"context"
	"encoding/hex"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/algorithm"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/deadline"
	"github.com/nira/nira/internal/interior"
	"github.com/nira/nira/internal/interior/program/order"
	"github.com/nira/nira/internal/loop"
)

// maxRuns at once bounds the memory of algorithms, and leaves one turn if another never returns.
const maxRuns = 2

// Router is what a runner needs of an interior.Router.
type Router interface {
	View() *interior.View
	Subscribe() <-chan struct{}
	Inject(signed []byte) error
	SetReport([]byte) error
	VerifyModule(signed []byte) ([]byte, error)
	Provide(file func(hash [32]byte) []byte)
	Fetch(ctx context.Context, hash [32]byte) ([]byte, error)
	Interfaces() []string
	Measure(device string) (interior.Measurement, error)
	SetProperties(device string, p algorithm.Properties) error
}

// Runner is one router's.
type Runner struct {
	router  Router
	log     *slog.Logger
	library *library
	loop    *loop.Loop
	tasks   sync.WaitGroup
	turns   chan struct{}

	changed, wake      chan struct{}
	offered, installed atomic.Pointer[forwarding]
	taken              *forwarding // belongs to the caller of Classes
	surveyed           atomic.Pointer[survey]

	// The rest belongs to the loop.
	ctx      context.Context
	view     *interior.View
	shape    shape
	shortest algorithm.Table
	reports  reports

	configuration *interior.Configuration
	order         order.Order
	modules       map[string]*module // by hash
	running, next *deployment
	purgeAt       time.Time

	changeover   changeover
	offeredShape shape
	// progress is as much of the changeover as the kernel has, since movedAt.
	progress progress
	movedAt  time.Time

	advertised map[string]algorithm.Properties
	reported   []byte
	standings  []standing
}

// Open returns a runner that keeps its modules under a folder, and adds its requests to a service.
func Open(router Router, dataFolder string, service *api.Service, log *slog.Logger) (*Runner, error) {
	r := &Runner{
		router: router, log: log, library: &library{folder: filepath.Join(dataFolder, "modules"), router: router}, loop: loop.New(),
		turns: make(chan struct{}, maxRuns), changed: make(chan struct{}, 1), wake: make(chan struct{}, 1),
		taken: &forwarding{}, reports: reports{}, modules: map[string]*module{}, purgeAt: time.Now().Add(unclaimed),
	}
	r.offered.Store(r.taken)
	r.installed.Store(r.taken)
	if err := os.MkdirAll(r.library.folder, 0o700); err != nil {
		return nil, fmt.Errorf("making the folder for modules: %w; check the configuration's data", err)
	}
	router.Provide(func(hash [32]byte) []byte { return r.library.read(hex.EncodeToString(hash[:])) })
	serve(service.Router, r)
	return r, nil
}

// Run works until the context ends.
func (r *Runner) Run(ctx context.Context) error {
	views := r.router.Subscribe()
	r.tasks.Go(func() { r.loop.Forward(views, func() {}) })
	r.tasks.Go(func() { r.loop.Forward(r.wake, func() {}) })
	r.ctx = ctx
	r.loop.Run(ctx, r.flush)
	r.stock(nil)
	r.tasks.Wait()
	return nil
}

// deployments has the running program first.
func (r *Runner) deployments() []*deployment {
	return slices.DeleteFunc([]*deployment{r.running, r.next}, func(d *deployment) bool { return d == nil })
}

func (r *Runner) flush(now time.Time) (next time.Time) {
	view := r.router.View()
	if !view.Ready {
		return next
	} else if r.view == nil || r.view.Snapshot != view.Snapshot {
		r.shape, r.shortest = shapeOf(view.Snapshot), nil
	}
	r.view = view
	r.reports.update(view.Reports)
	r.obey(now)
	if r.shortest == nil && r.configuration != nil { // a domain that has no order pays for none of this
		r.shortest = algorithm.ShortestPath(view.Snapshot, func(algorithm.Link) float64 { return 1 })
	}
	var own report
	for _, d := range r.deployments() {
		if d.ctx != nil {
			next = deadline.Earliest(next, r.work(now, d))
		}
		own.Standings = append(own.Standings, r.stand(now, d))
	}
	r.advertise()
	s := survey{r.order, view.Snapshot, r.shape, make([]report, len(view.Snapshot.Nodes))}
	for i, node := range view.Snapshot.Nodes {
		s.reports[i] = r.reports[addressing.Domain(node.Name)].report
	}
	if s.reports[view.Snapshot.Self] = own; r.order.Changes > 0 || len(r.changeover.classes) > 0 {
		r.forward(now, s)
	}
	next, own.Progress = deadline.Earliest(next, r.complete(now, own.Standings)), r.progress
	own.Leaving = r.running == nil && len(r.changeover.classes)+len(r.installed.Load().classes) > 0
	s.reports[view.Snapshot.Self] = own
	r.surveyed.Store(&s)
	r.tell(own)
	if deadline.Due(r.purgeAt, now) {
		if r.purgeAt = (time.Time{}); r.library.purge(now, r.order.Modules()) {
			r.purgeAt = now.Add(unclaimed)
		}
	}
	return deadline.Earliest(next, r.purgeAt)
}

// obey takes up the view's order, if that is new. One that is not valid leaves the last in force.
func (r *Runner) obey(now time.Time) {
	if r.view.Configuration == r.configuration {
		return
	}
	r.configuration = r.view.Configuration
	o, err := order.Parse(r.configuration.Body)
	if err != nil {
		r.log.Error("an order is ignored", "error", err)
		return
	}
	r.log.Info("an order has come", "operator", r.configuration.Operator, "serial", r.configuration.Serial)
	old := r.deployments()
	find := func(p *order.Program, advertised bool) *deployment {
		if p == nil {
			return nil
		}
		d := deploy(p)
		if i := slices.IndexFunc(old, func(kept *deployment) bool { return kept.digest == d.digest && (advertised || kept.ctx == nil) }); i >= 0 {
			d, old = old[i], slices.Concat(old[:i], old[i+1:])
		}
		if advertised && d.ctx == nil {
			d.ctx, d.stop = context.WithCancel(r.ctx)
		}
		return d
	}
	r.order, r.running, r.next, r.purgeAt = o, find(o.Running, true), find(o.Next, o.Advertised), now
	for _, d := range old {
		d.stop()
	}
	r.stock(o.Modules())
}

// tell floods our report if it has changed, and logs what is news.
func (r *Runner) tell(own report) {
	if data := own.encode(); r.configuration != nil && !bytes.Equal(data, r.reported) {
		r.reported = data
		_ = r.router.SetReport(data) // the router logs a refusal
	}
	for _, s := range own.Standings {
		before, name := report{Standings: r.standings}.of(s.Program), r.order.Running
		if r.running == nil || s.Program != r.running.digest {
			name = r.order.Next
		}
		if !slices.Equal(s.Problems, before.Problems) && len(s.Problems) > 0 {
			r.log.Error("a program has failed", "program", name.Name, "problems", s.Problems)
		} else if s.Stage != before.Stage {
			r.log.Info("a program has reached a stage", "program", name.Name, "stage", s.Stage)
		}
	}
	r.standings = own.Standings
}
