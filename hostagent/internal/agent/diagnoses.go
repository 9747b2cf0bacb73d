package agent

import (
	"net/http"
	"time"

	"github.com/gin-gonic/gin"

	"github.com/nira/nira/hostagent/internal/detour"
	"github.com/nira/nira/hostagent/internal/diagnosis"
	"github.com/nira/nira/hostagent/internal/session"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/internal/probe"
)

// This file gives pings and traceroutes their channel, and their packets.

const maxDiagnoses = 32

// diagnosing is a ping or a traceroute that is running.
type diagnosing struct {
	*diagnosis.Run
	peer    *peer
	channel *channel
}

func (a *agent) servePing(c *gin.Context, name config.Name) (any, error) {
	count, interval, err := api.ReadPing(c)
	if err != nil {
		return nil, err
	}
	d, err := a.startDiagnosis(c, name)
	if err != nil {
		return nil, err
	}
	defer a.endDiagnosis(d)
	echo := func(tag probe.Tag) { a.loop.Post(func() { a.echo(d.peer, d.channel, tag, time.Now()) }) }
	return nil, d.Ping(c.Request.Context(), count, interval, echo, api.Stream(c))
}

// echo sends a ping's request by whichever route is active. Its silence is evidence against that route.
func (a *agent) echo(p *peer, c *channel, tag probe.Tag, now time.Time) {
	p.usedAt, p.echoUntil, c.touched = now, now.Add(api.LostAfter), true
	if route, ok := c.chooser.Active(); ok {
		if c.chooser.Sent(now); p.sealing(c) {
			a.sendProbe(p, c, session.Probe, route.Pair(), tag, now)
		} else {
			a.prober.Send(now, route.Pair(), tag, 0)
		}
	}
}

// traceProber asks a router its name from a plain address, since no router takes a valley's header.
type traceProber struct {
	*probe.Prober
	detour *detour.Device
}

func (p traceProber) AskName(pair choice.Pair, tag probe.Tag) {
	p.Prober.AskName(choice.Pair{Src: p.detour.Plain(pair.Src), Dst: pair.Dst}, tag)
}

func (a *agent) serveTraceroute(c *gin.Context, name config.Name) (any, error) {
	d, err := a.startDiagnosis(c, name)
	if err != nil {
		return nil, err
	}
	defer a.endDiagnosis(d)
	trace := d.Trace(c.Request.Context(), traceProber{a.prober, a.detour}, func() { a.loop.Post(func() { d.peer.main().check(time.Now()) }) })
	trace.Name = string(name)
	return trace, nil
}

// startDiagnosis waits for a working route to a name, under the rule of the program that
// asks. The caller must endDiagnosis.
func (a *agent) startDiagnosis(c *gin.Context, name config.Name) (*diagnosing, error) {
	ctx, class := c.Request.Context(), a.callersClass(c)
	p, err := a.find(ctx, name, true)
	if err != nil {
		return nil, err
	}
	d := &diagnosing{peer: p}
	var sealed bool
	if err := a.loop.Call(func() { d.channel = a.channelFor(p, class, session.Socket{}); sealed = d.channel.policy.Sealed() }); err != nil {
		return nil, err
	} else if class != "" || sealed { // the rule may need the peer's tags and costs, or its keys
		a.meet(ctx, p, d.channel, time.Second)
	}
	a.await(ctx, p, surveyTime, func(now time.Time) loop.Condition {
		p.echoUntil = now.Add(echoTime)
		return d.channel.check(now)
	})
	return d, a.settle(func(time.Time) error {
		if len(a.diagnoses) >= maxDiagnoses {
			return api.Errorf(http.StatusTooManyRequests, "%d pings and traceroutes are running, which is the limit; stop one", maxDiagnoses)
		} else if err := a.problem(p, d.channel); err != nil {
			return err
		}
		route, _ := d.channel.chooser.Active()
		a.lastDiagnosis = max(1, a.lastDiagnosis+1)
		d.Run, a.diagnoses[a.lastDiagnosis] = diagnosis.New(a.lastDiagnosis, route), d
		return nil
	})
}

func (a *agent) endDiagnosis(d *diagnosing) { a.loop.Post(func() { delete(a.diagnoses, d.ID()) }) }

// tellDiagnosis gives a result to the one that it is for, if any.
func (a *agent) tellDiagnosis(r probe.Result) {
	if d := a.diagnoses[r.Tag.Run]; d != nil {
		d.Heard(r)
	}
}

func (a *agent) diagnosed(p *peer) bool {
	for _, d := range a.diagnoses {
		if d.peer == p {
			return true
		}
	}
	return false
}
