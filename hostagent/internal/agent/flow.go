package agent

import (
	"net/http"
	"time"

	"github.com/gin-gonic/gin"

	"github.com/nira/nira/hostagent/internal/session"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/internal/probe"
)

const (
	maxFlows = 32
	// flowBacklog is a second of the fastest ping. A reader that falls further
	// behind loses results.
	flowBacklog = 1024
)

// flow is a ping or a traceroute that is running.
type flow struct {
	id      uint32
	peer    *peer
	channel *channel
	route   choice.Route // at its start
	events  chan flowEvent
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

// openFlow waits for a working route to a name, under the rule of the program that
// asks. The caller must closeFlow.
func (a *agent) openFlow(c *gin.Context, name config.Name) (*flow, error) {
	ctx, class := c.Request.Context(), a.callersClass(c)
	p, err := a.find(ctx, name, true)
	if err != nil {
		return nil, err
	}
	f := &flow{events: make(chan flowEvent, flowBacklog)}
	var sealed bool
	if err := a.loop.Call(func() { f.channel = a.channelFor(p, class, session.Socket{}); sealed = f.channel.policy.Sealed() }); err != nil {
		return nil, err
	} else if class != "" || sealed { // the rule may need the peer's tags and costs, or its keys
		a.meet(ctx, p, f.channel, time.Second)
	}
	a.await(ctx, p, surveyTime, func(now time.Time) loop.Condition {
		p.echoUntil = now.Add(echoTime)
		return f.channel.check(now)
	})
	return f, a.settle(func(time.Time) error {
		if len(a.flows) >= maxFlows {
			return api.Errorf(http.StatusTooManyRequests, "%d pings and traceroutes are running, which is the limit; stop one", maxFlows)
		} else if err := a.problem(p, f.channel); err != nil {
			return err
		}
		a.lastFlow = max(1, a.lastFlow+1)
		f.id, f.peer, a.flows[a.lastFlow] = a.lastFlow, p, f
		f.route, _ = f.channel.chooser.Active()
		return nil
	})
}

func (a *agent) closeFlow(f *flow) { a.loop.Post(func() { delete(a.flows, f.id) }) }

// tellFlow gives a result to the flow that it is for, if any.
func (a *agent) tellFlow(r probe.Result) {
	if f := a.flows[r.Tag.Flow]; f != nil {
		f.deliver(flowEvent{result: r, at: r.At})
	}
}
