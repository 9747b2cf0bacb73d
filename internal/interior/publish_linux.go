package interior

import (
	"maps"
	"reflect"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/deadline"
	"github.com/nira/nira/internal/interior/advert"
	"github.com/nira/nira/internal/loop"
)

const (
	// After working out a part of the view, we rest from that for so many times as long, and for at most
	// longestRest. One change is published at once, and a storm of them cannot take the processor.
	restFactor, longestRest = 3, 20 * time.Millisecond
	// gather lets a burst of items make one view.
	gather = 2 * time.Millisecond
)

// draft is what has changed since the last view.
type draft struct {
	revision int
	// ownRevision is that of the node's own links, whose changes wait for nothing.
	ownRevision       int
	bodies            map[addressing.Domain]map[advert.Topic][]byte
	graphAt, bodiesAt time.Time
}

// View returns the latest.
func (r *Router) View() *View { return r.view.Load() }

// Subscribe returns a channel that is signalled after each new View, and once at the start.
func (r *Router) Subscribe() <-chan struct{} {
	c := make(chan struct{}, 1)
	r.listeners.Store(c, nil)
	loop.Signal(c)
	return c
}

func (r *Router) noteChange(router addressing.Domain, topic advert.Topic, body []byte) {
	if r.draft.bodies == nil {
		r.draft.bodies = map[addressing.Domain]map[advert.Topic][]byte{}
	}
	if r.draft.bodies[router] == nil {
		r.draft.bodies[router] = map[advert.Topic][]byte{}
	}
	r.draft.bodies[router][topic] = body
}

func restAfter(start time.Time) time.Time {
	return time.Now().Add(min(restFactor*time.Since(start), longestRest))
}

// publish returns when it is next due, if it has put something off.
func (r *Router) publish(now time.Time) (next time.Time) {
	old, d := r.View(), &r.draft
	v := *old
	v.Ready = r.node.Ready
	// The view that is first ready has all that synchronising brought.
	changed, hurry := v.Ready != old.Ready, v.Ready != old.Ready || old.Snapshot == nil
	if d.revision != r.node.Revision || hurry {
		if hurry || d.ownRevision != r.node.OwnRevision || !now.Before(d.graphAt) {
			start := time.Now()
			changed = r.takeGraph(&v) || changed
			d.revision, d.ownRevision, d.graphAt = r.node.Revision, r.node.OwnRevision, restAfter(start)
		} else {
			next = d.graphAt
		}
	}
	if d.bodies != nil && (hurry || !now.Before(d.bodiesAt)) {
		start := time.Now()
		changed = r.takeChanges(&v) || changed
		d.bodies, d.bodiesAt = nil, restAfter(start).Add(gather)
	} else if d.bodies != nil {
		next = deadline.Earliest(next, d.bodiesAt)
	}
	if changed {
		published := v
		r.view.Store(&published)
		for c := range r.listeners.Range {
			loop.Signal(c.(chan struct{}))
		}
	}
	return next
}

func (r *Router) takeGraph(v *View) (changed bool) {
	if r.node.Ready {
		r.setNeighbours()
	}
	next := NewView(r.node.Graph(), r.node.Links)
	if !reflect.DeepEqual(next.Snapshot, v.Snapshot) || !maps.Equal(next.Hops, v.Hops) {
		v.Snapshot, v.Hops, changed = next.Snapshot, next.Hops, true
	}
	if v.Shortest == nil || !maps.Equal(next.Shortest, v.Shortest) {
		v.Shortest = next.Shortest
	}
	return changed
}

func (r *Router) takeChanges(v *View) (changed bool) {
	reports := map[addressing.Domain][]byte{}
	shared := map[addressing.Domain]map[Item][]byte{}
	for router, bodies := range r.draft.bodies {
		items := map[Item][]byte{}
		for topic, body := range bodies {
			switch topic.Kind {
			case advert.Configuration:
				v.Configuration, changed = r.storeConfiguration(), true
			case advert.Report:
				reports[router] = body
			default:
				items[Item{Kind(topic.Kind), topic.Name}] = body
			}
		}
		if next, differs := amend(v.Shared[router], items); differs {
			shared[router] = next
		}
	}
	if len(shared) > 0 {
		for router, items := range v.Shared {
			if _, replaced := shared[router]; !replaced {
				shared[router] = items
			}
		}
		maps.DeleteFunc(shared, func(_ addressing.Domain, items map[Item][]byte) bool { return len(items) == 0 })
		v.Shared, changed = shared, true
	}
	var differs bool
	v.Reports, differs = amend(v.Reports, reports)
	return changed || differs
}

// amend copies a map only if a body differs, which a renewed one does not. nil removes one.
func amend[K comparable](old, changes map[K][]byte) (_ map[K][]byte, differs bool) {
	next := old
	for key, body := range changes {
		if was, had := old[key]; had == (body != nil) && string(was) == string(body) {
			continue
		} else if !differs {
			next, differs = make(map[K][]byte, len(old)+len(changes)), true
			maps.Copy(next, old)
		}
		if next[key] = body; body == nil {
			delete(next, key)
		}
	}
	return next, differs
}
