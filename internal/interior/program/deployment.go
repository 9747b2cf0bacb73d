package program

import (
	"context"
	"fmt"
	"time"

	"github.com/nira/nira/algorithm"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/deadline"
	"github.com/nira/nira/internal/interior"
	"github.com/nira/nira/internal/interior/program/order"
)

// deployment is the running or the staged program, on this router. It stays as the one becomes the other.
type deployment struct {
	digest  string
	jobs    []*job
	applets []*applet
	// ctx is nil until the program is advertised.
	ctx  context.Context
	stop context.CancelFunc
}

// job works out one class's table.
type job struct {
	order.Class
	filters []interior.Filter
	busy    bool
	// input is of the last run that was started. The table is of the last that ended, and nil if that failed.
	input   *algorithm.Snapshot
	table   algorithm.Table
	shape   shape
	err     error
	retryAt time.Time
}

func deploy(p *order.Program) *deployment {
	d := &deployment{digest: p.Digest(), stop: func() {}}
	for _, c := range p.Classes() {
		j := &job{Class: c}
		for _, f := range c.Match {
			j.filters = append(j.filters, interior.Filter(f))
		}
		d.jobs = append(d.jobs, j)
	}
	for _, a := range p.Applets {
		d.applets = append(d.applets, &applet{Applet: a})
	}
	return d
}

// work starts what is due in an advertised program, and returns when more will be.
func (r *Runner) work(now time.Time, d *deployment) (next time.Time) {
	for _, a := range d.applets {
		if m := r.modules[a.Module]; !a.started && m.code != nil {
			a.started = true
			r.with(m, func() { r.measure(d.ctx, a, m.code) })
		} else if now.Before(a.spreadAt) {
			next = deadline.Earliest(next, a.spreadAt)
		}
	}
	for _, j := range d.jobs {
		switch m := r.modules[j.Module]; {
		case j.busy || m != nil && m.code == nil:
		case j.err != nil && now.Before(j.retryAt):
			next = deadline.Earliest(next, j.retryAt)
		case j.err != nil || j.input != r.view.Snapshot:
			r.start(d.ctx, j, m)
		}
	}
	return next
}

// with runs f beside the loop, and keeps a module's code for it, unless that is nil.
func (r *Runner) with(m *module, f func()) {
	if m == nil {
		r.tasks.Go(f)
		return
	}
	m.users.Add(1)
	r.tasks.Go(func() { defer m.users.Done(); f() })
}

// start lets a run finish whatever arrives meanwhile, so that no rate of change can starve a class of tables.
func (r *Runner) start(ctx context.Context, j *job, m *module) {
	input, shape := *r.view.Snapshot, r.shape
	j.busy, j.input, input.Parameters = true, r.view.Snapshot, j.Parameters.Typed()
	r.with(m, func() {
		var table algorithm.Table
		var err error
		if m == nil {
			property := j.Parameters[order.Weight]
			table = algorithm.ShortestPath(&input, func(l algorithm.Link) float64 { return l.Properties.Number(property, 1) })
		} else {
			r.turns <- struct{}{}
			table, err = m.code.Route(ctx, &input)
			<-r.turns
		}
		r.loop.Post(func() {
			if j.busy = false; err != nil {
				j.table, j.err, j.retryAt = nil, err, time.Now().Add(retryAfter)
			} else if shape == r.shape {
				j.table, j.shape, j.err = table, shape, nil
			} else {
				j.input = nil
			}
		})
	})
}

// current returns the table if it is for the domain as it is now, or else nil.
func (j *job) current(now shape) algorithm.Table {
	if j.shape != now {
		return nil
	}
	return j.table
}

// stand says how far a program has come, short of running.
func (r *Runner) stand(now time.Time, d *deployment) standing {
	s, loaded, ready := standing{Program: d.digest}, true, true
	note := func(kind string, name any, hash string, err error) {
		m := r.modules[hash]
		if m != nil && m.err != nil {
			err = m.err
		}
		if loaded = loaded && (m == nil || m.code != nil); err != nil {
			s.Problems = append(s.Problems, fmt.Sprintf("%.*s", maxProblem, fmt.Sprintf("the module of the %s %s: %v", kind, name, err)))
		}
	}
	for i, j := range d.jobs {
		if note("class", j.Name, j.Module, j.err); j.table != nil {
			s.Ready = s.Ready.with(i)
		}
		ready = ready && j.current(r.shape) != nil
	}
	for _, a := range d.applets {
		note("applet", a.Name, a.Module, a.err)
		ready = ready && deadline.Due(a.spreadAt, now)
	}
	switch {
	case len(s.Problems) > 0:
		s.Stage = api.StageFailed
	case !loaded:
		s.Stage = api.StageLoading
	case d.ctx == nil:
		s.Stage = api.StageLoaded
	case !ready:
		s.Stage = api.StageAdvertising
	default:
		s.Stage = api.StageReady
	}
	return s
}
