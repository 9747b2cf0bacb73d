package diagnosis

import (
	"context"
	"slices"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/probe"
)

const (
	// maxHops is two of the longest chains, and some of the Core.
	maxHops = 2*addressing.MaxPath + 8
	// Each hop gets a few tries. A trace gives up after a few silent hops.
	hopTries, silentHops = 2, 3
	hopTime              = time.Second
	// retraces is how often a trace starts again on a new route.
	retraces = 3
)

// Prober is a probe.Prober.
type Prober interface {
	Send(now time.Time, pair choice.Pair, tag probe.Tag, hopLimit int)
	AskName(pair choice.Pair, tag probe.Tag)
}

// Trace measures the active route. It calls doubt when a hop is silent, so that the agent checks the route.
func (r *Run) Trace(ctx context.Context, prober Prober, doubt func()) api.Trace {
	t := tracer{Run: r, prober: prober, doubt: doubt, active: r.route}
	trace := t.trace(ctx)
	for range retraces {
		if trace.Reached || t.active.Path.Equal(trace.Path) {
			break
		}
		trace = t.trace(ctx)
	}
	return trace
}

// tracer measures a route. The domain at each hop is what the router there
// answers, and not what the addresses imply.
type tracer struct {
	*Run
	prober Prober
	doubt  func()
	active choice.Route
	seq    uint32
}

func (t *tracer) trace(ctx context.Context) api.Trace {
	pair := t.active.Pair()
	trace := api.Trace{Path: t.active.Path, Src: pair.Src, Dst: pair.Dst}
	for silent := 0; silent < silentHops && len(trace.Hops) < maxHops && t.active.Pair() == pair; {
		hop := api.Hop{Hop: len(trace.Hops) + 1}
		r, answered := t.ask(ctx, func(tag probe.Tag) { t.prober.Send(time.Now(), pair, tag, hop.Hop) })
		if silent++; answered {
			silent, hop.Address, hop.RTT = 0, r.From, api.Milliseconds(r.At.Sub(r.Sent))
		}
		if r.Error != nil {
			name, _ := t.ask(ctx, func(tag probe.Tag) { t.prober.AskName(choice.Pair{Src: pair.Src, Dst: r.From}, tag) })
			if hop.Domain = name.Name; !r.Error.Expired {
				hop.Error = r.Error.Describe(r.From)
			}
		}
		trace.Hops, trace.Reached = append(trace.Hops, hop), answered && r.Error == nil
		if trace.Reached || hop.Error != "" {
			break
		}
	}
	return trace
}

// ask sends something, and waits for what answers it.
func (t *tracer) ask(ctx context.Context, send func(probe.Tag)) (probe.Result, bool) {
	var asked []uint32
	for range hopTries {
		t.seq++
		asked = append(asked, t.seq)
		send(probe.Tag{Run: t.id, Seq: t.seq})
		if r, ok := t.answer(ctx, asked); ok {
			return r, true
		}
		t.doubt()
	}
	return probe.Result{}, false
}

func (t *tracer) answer(ctx context.Context, asked []uint32) (probe.Result, bool) {
	ctx, cancel := context.WithTimeout(ctx, hopTime)
	defer cancel()
	for {
		select {
		case e := <-t.events:
			if e.change != nil && len(e.change.To.Pairs) > 0 {
				t.active = e.change.To
			} else if slices.Contains(asked, e.result.Tag.Seq) {
				return e.result, true
			}
		case <-ctx.Done():
			return probe.Result{}, false
		}
	}
}
