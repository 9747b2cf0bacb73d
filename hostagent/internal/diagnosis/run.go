// Package diagnosis is the agent's ping and traceroute. Each runs in its request's
// goroutine, and hears from the agent of answers and of changes of route.
package diagnosis

import (
	"time"

	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/probe"
)

// backlog is a second of the fastest ping. A reader that falls further behind loses results.
const backlog = 1024

// Run is one ping or one traceroute.
type Run struct {
	id     uint32
	route  choice.Route // at its start
	events chan event
}

// event is a change of route, or else a result.
type event struct {
	at     time.Time
	change *choice.Switch
	result probe.Result
}

// New returns one that starts on a route, and tags what it sends with an ID.
func New(id uint32, route choice.Route) *Run { return &Run{id, route, make(chan event, backlog)} }

// ID is the Run of its tags.
func (r *Run) ID() uint32 { return r.id }

// Heard gives it a result that has its tag, and never waits.
func (r *Run) Heard(result probe.Result) { r.deliver(event{at: result.At, result: result}) }

// Switched tells it that its channel has another route, and never waits.
func (r *Run) Switched(now time.Time, change *choice.Switch) {
	r.deliver(event{at: now, change: change})
}

func (r *Run) deliver(e event) {
	select {
	case r.events <- e:
	default:
	}
}
