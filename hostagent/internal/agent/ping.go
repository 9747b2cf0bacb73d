package agent

import (
	"context"
	"time"

	"github.com/gin-gonic/gin"

	"github.com/nira/nira/hostagent/internal/session"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/probe"
)

func (a *agent) servePing(c *gin.Context, name config.Name) (any, error) {
	count, interval, err := api.ReadPing(c)
	if err != nil {
		return nil, err
	}
	f, err := a.openFlow(c, name)
	if err != nil {
		return nil, err
	}
	defer a.closeFlow(f)
	p := &ping{agent: a, flow: f, start: time.Now(), send: api.Stream(c), waiting: map[int]time.Time{}}
	return nil, p.run(c.Request.Context(), count, interval)
}

// ping is one run. Its requests take whichever route is active, and their
// silence is evidence against that route.
type ping struct {
	agent *agent
	flow  *flow
	start time.Time
	send  func(any) error
	err   error

	sent, settled, answered int               // sequence numbers: the last sent, timed out, and answered
	waiting                 map[int]time.Time // when each unanswered request was sent
	reported                string            // the last error
}

func (p *ping) run(ctx context.Context, count int, interval time.Duration) error {
	p.routeLine(p.start, &choice.Switch{To: p.flow.route})
	p.request()
	ticker, sweep := time.NewTicker(interval), time.NewTicker(api.LostAfter/20)
	defer ticker.Stop()
	defer sweep.Stop()
	for p.err == nil && (p.sent != count || len(p.waiting) > 0) {
		select {
		case <-ticker.C:
			if p.sent != count {
				p.request()
			}
		case now := <-sweep.C:
			p.expire(now)
		case e := <-p.flow.events:
			p.take(e)
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return p.err
}

func (p *ping) line(at time.Time, line api.Ping) {
	if line.At = api.Milliseconds(at.Sub(p.start)); p.err == nil {
		p.err = p.send(line)
	}
}

func (p *ping) request() {
	p.sent++
	p.waiting[p.sent] = time.Now()
	tag, peer := probe.Tag{Flow: p.flow.id, Seq: uint32(p.sent)}, p.flow.peer
	p.agent.loop.Post(func() {
		now := time.Now()
		c := p.flow.channel
		peer.usedAt, peer.echoUntil, c.touched = now, now.Add(api.LostAfter), true
		if route, ok := c.chooser.Active(); ok {
			if c.chooser.Sent(now); peer.sealing(c) {
				p.agent.sendProbe(peer, c, session.Probe, route.Pair(), tag, now)
			} else {
				p.agent.prober.Send(now, route.Pair(), tag, 0)
			}
		}
	})
}

func (p *ping) expire(now time.Time) {
	for ; p.settled < p.sent; p.settled++ {
		seq := p.settled + 1
		if sent, waiting := p.waiting[seq]; waiting && now.Sub(sent) < api.LostAfter {
			return
		} else if waiting {
			delete(p.waiting, seq)
			p.line(now, api.Ping{Type: "lost", Seq: seq})
		}
	}
}

func (p *ping) take(e flowEvent) {
	r, seq := e.result, int(e.result.Tag.Seq)
	switch _, waiting := p.waiting[seq]; {
	case e.change != nil:
		p.routeLine(e.at, e.change)
	case !waiting || r.Name != "":
	case r.Error != nil:
		if reason := r.Error.Describe(r.From); reason != p.reported {
			p.reported = reason
			p.line(e.at, api.Ping{Type: "error", Seq: seq, Reason: reason})
		}
	default:
		delete(p.waiting, seq)
		p.answered, p.reported = max(p.answered, seq), ""
		p.line(e.at, api.Ping{Type: "reply", Seq: seq, Src: r.Pair.Src, Dst: r.Pair.Dst, RTT: api.Milliseconds(r.At.Sub(r.Sent))})
	}
}

func (p *ping) routeLine(at time.Time, change *choice.Switch) {
	line := api.RouteLine(change)
	if sent, lost := p.waiting[p.answered+1]; lost && sent.Before(at) {
		line.After = api.Milliseconds(at.Sub(sent))
	}
	p.line(at, line)
}
