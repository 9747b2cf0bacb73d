package program

import (
	"encoding/binary"
	"maps"
	"reflect"
	"slices"
	"time"

	"github.com/nira/nira/algorithm"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/deadline"
	"github.com/nira/nira/internal/interior"
	"github.com/nira/nira/internal/loop"
)

// forwarding is what the border is given. It is never modified.
type forwarding struct {
	snapshot *algorithm.Snapshot
	classes  []class
}

// Classes returns what to forward by in a view, and never waits. If the view has lost a link since
// the tables were worked out, each class has the shortest path. It and Installed are for one goroutine.
func (r *Runner) Classes(view *interior.View) (all []interior.Class) {
	r.taken = r.offered.Load()
	classes := r.taken.classes
	if len(classes) > 0 && r.taken.snapshot != view.Snapshot {
		classes, _ = carry(classes, r.taken.snapshot, view.Snapshot)
	}
	for _, c := range classes {
		routes := maps.Clone(view.Shortest)
		if own, err := view.Resolve(c.table); err == nil { // it has been checked against the same links
			maps.Copy(routes, own)
		}
		all = append(all, interior.Class{Name: c.name, Filters: c.filters, Routes: routes})
	}
	return all
}

// Changed signals that Classes is due again.
func (r *Runner) Changed() <-chan struct{} { return r.changed }

// Installed says that the kernel has what Classes last returned. Other routers wait for that before they follow.
func (r *Runner) Installed() {
	if r.installed.Swap(r.taken) != r.taken {
		loop.Signal(r.wake)
	}
}

// forward moves towards the running program, as far as the other routers allow.
func (r *Runner) forward(now time.Time, s survey) {
	g := goal{snapshot: s.snapshot, shortest: r.shortest}
	epoch := binary.AppendUvarint(binary.AppendUvarint(nil, s.order.Changes), uint64(s.shape))
	if d := r.running; d != nil {
		epoch = append(epoch, d.digest...)
		for i, j := range d.jobs {
			if g.classes = append(g.classes, class{name: string(j.Name), filters: j.filters}); s.usable(d.digest, i) {
				g.classes[i].table, epoch = j.current(s.shape), append(epoch, byte(i))
			}
		}
	}
	g.epoch = digest(epoch)
	r.changeover.step(now, g, func(node int) progress { return s.reports[node].Progress })
	if offered := r.offered.Load(); !reflect.DeepEqual(offered.classes, r.changeover.classes) || len(offered.classes) > 0 && r.offeredShape != s.shape {
		r.offered.Store(&forwarding{s.snapshot, r.changeover.classes})
		r.offeredShape = s.shape
		loop.Signal(r.changed)
	}
	if r.installed.Load() == r.offered.Load() && !reflect.DeepEqual(r.progress, r.changeover.progress) {
		r.progress, r.movedAt = r.changeover.clone(), now
	}
}

const (
	// calm is how long a changeover must have stood still before tables are reported. They are
	// large, and each step floods the whole report.
	calm = 200 * time.Millisecond
	// stuck is how long it may stand still unfinished before that is a problem.
	stuck = 2 * patience
)

// complete adds to our standings the running program's stage, and the tables. It returns when those may change.
func (r *Runner) complete(now time.Time, standings []standing) (next time.Time) {
	moving, unfinished := now.Before(r.movedAt.Add(calm)), r.changeover.waiting || r.installed.Load() != r.offered.Load()
	for _, at := range []time.Time{r.movedAt.Add(calm), r.movedAt.Add(stuck), r.changeover.leaveBy} {
		if at.After(now) && (moving || unfinished) {
			next = deadline.Earliest(next, at)
		}
	}
	for i, d := range r.deployments() {
		s := &standings[i]
		var tables []algorithm.Table
		if d == r.running {
			for _, c := range r.changeover.classes {
				tables = append(tables, c.table)
			}
			switch {
			case s.Stage != api.StageReady:
			case r.changeover.waiting && now.Sub(r.movedAt) >= stuck:
				s.Stage, s.Problems = api.StageFailed, []string{"some hops keep to the shortest path, since their tables have a loop, or the next router does not follow"}
			case moving || unfinished:
				s.Stage = api.StageChanging
			default:
				s.Stage = api.StageRunning
			}
		} else {
			for _, j := range d.jobs {
				tables = append(tables, j.current(r.shape))
			}
		}
		leaving := d == r.running && !r.changeover.leaveBy.IsZero()
		if !moving && !leaving && !slices.ContainsFunc(tables, func(t algorithm.Table) bool { return t == nil }) {
			s.Shape = r.shape
			for _, t := range tables {
				s.Tables = append(s.Tables, nextRouters(filled(t, r.shortest), r.view.Snapshot.Self))
			}
		}
	}
	return next
}
