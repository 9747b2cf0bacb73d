package diagnosis

import (
	"context"
	"time"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/probe"
)

// Ping has echo send each request, and gives send each line of the outcome.
func (r *Run) Ping(ctx context.Context, count int, interval time.Duration, echo func(probe.Tag), send func(any) error) error {
	p := &ping{Run: r, echo: echo, start: time.Now(), send: send, waiting: map[int]time.Time{}}
	return p.run(ctx, count, interval)
}

type ping struct {
	*Run
	echo  func(probe.Tag)
	start time.Time
	send  func(any) error
	err   error

	sent, settled, answered int               // sequence numbers: the last sent, timed out, and answered
	waiting                 map[int]time.Time // when each unanswered request was sent
	reported                string            // the last error
}

func (p *ping) run(ctx context.Context, count int, interval time.Duration) error {
	p.routeLine(p.start, &choice.Switch{To: p.route})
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
		case e := <-p.events:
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
	p.echo(probe.Tag{Run: p.id, Seq: uint32(p.sent)})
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

func (p *ping) take(e event) {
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
