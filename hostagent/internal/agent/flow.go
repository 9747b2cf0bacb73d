package agent

import (
	"context"
	"net/http"
	"time"

	"github.com/nira/nira/hostagent/internal/probe"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/config"
)

const (
	maxFlows = 32
	// flowBacklog is a second of the fastest ping. A reader that falls further
	// behind loses results.
	flowBacklog = 1024
)

// flow is a ping or a traceroute that is running.
type flow struct {
	id     uint32
	peer   *peer
	route  choice.Route // at its start
	events chan flowEvent
}

// flowEvent is a change of route, or else a result.
type flowEvent struct {
	at     time.Time
	change *choice.Switch
	result probe.Result
}

func (f *flow) deliver(e flowEvent) {
	select {
	case f.events <- e:
	default:
	}
}

func (a *agent) hasFlow(p *peer) bool {
	for _, f := range a.flows {
		if f.peer == p {
			return true
		}
	}
	return false
}

// openFlow waits for a working route to a name. The caller must closeFlow.
func (a *agent) openFlow(ctx context.Context, name config.Name) (*flow, error) {
	p, err := a.find(ctx, name, true)
	if err != nil {
		return nil, err
	}
	a.await(ctx, p, surveyTime, func(now time.Time) condition {
		p.echoUntil = now.Add(echoTime)
		return p.main().check(now)
	})
	f := &flow{events: make(chan flowEvent, flowBacklog)}
	return f, a.settle(func(time.Time) error {
		if len(a.flows) >= maxFlows {
			return api.Errorf(http.StatusTooManyRequests, "%d pings and traceroutes are running, which is the limit; stop one", maxFlows)
		} else if err := a.problem(p, p.main()); err != nil {
			return err
		}
		a.lastFlow = max(1, a.lastFlow+1)
		f.id, f.peer, a.flows[a.lastFlow] = a.lastFlow, p, f
		f.route, _ = p.main().chooser.Active()
		return nil
	})
}

func (a *agent) closeFlow(f *flow) { a.loop.Post(func() { delete(a.flows, f.id) }) }
