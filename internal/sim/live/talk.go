package live

import (
	"net/netip"
	"reflect"
	"slices"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/sim"
	"github.com/nira/nira/tipp"
)

// talk is one host's route chooser for another. Each knows the other's chains and
// failed links at once, where agents would tell each other.
type talk struct {
	*Internet
	from, to *node
	chooser  choice.Chooser
	rule     choice.Rule
	routes   []choice.Route
	wakeAt   time.Time
	pings    map[*ping]bool
}

func (n *Internet) talk(from, to *node) *talk {
	if i := slices.IndexFunc(n.talks, func(t *talk) bool { return t.from == from && t.to == to }); i >= 0 {
		return n.talks[i]
	}
	t := &talk{Internet: n, from: from, to: to, pings: map[*ping]bool{}}
	n.talks = append(n.talks, t)
	t.reroute()
	return t
}

func (h *node) address(prefix netip.Prefix) netip.Addr { return addressing.Address(prefix, h.block, 1) }

func (h *node) ends() (ends []choice.End) {
	for _, c := range h.home.speaker.Chains() {
		ends = append(ends, choice.End{Addr: h.address(c.Prefix), Segment: c.Segment, Priority: choice.Priority(c, h.prefer), Hops: c.Hops, Verified: h.home.verified(c)})
	}
	return ends
}

func (t *talk) down() (down []tipp.Link) {
	for _, h := range []*node{t.from, t.to} {
		for _, c := range h.home.speaker.Chains() {
			for _, l := range tipp.Links(c.Segment) {
				if h.home.speaker.UpGraph().State(l) == tipp.Down && !slices.Contains(down, l) {
					down = append(down, l)
				}
			}
		}
	}
	return down
}

func (t *talk) reroute() {
	if routes := choice.Combine(t.from.ends(), t.to.ends(), t.down()); !reflect.DeepEqual(routes, t.routes) {
		t.routes = routes
		t.chooser.SetRoutes(routes)
		t.step()
	}
}

// step does as the agent does after each event.
func (t *talk) step() {
	now := t.now()
	out := t.chooser.Step(now)
	for _, pair := range out.Probes {
		t.probe(pair, func() {})
	}
	if out.Switch != nil {
		for p := range t.pings {
			p.moved(out.Switch)
		}
	}
	if due := out.Deadline; !due.IsZero() && !due.Equal(t.wakeAt) {
		t.wakeAt = due
		t.after(max(0, sim.Since(due)-t.clock.Now()), func() {
			if t.wakeAt.Equal(due) {
				t.wakeAt = time.Time{}
				t.step()
			}
		})
	}
}

func (t *talk) probe(pair choice.Pair, answered func()) {
	sent := t.now()
	t.echo(t.from, t.to, pair, func() {
		t.chooser.Answered(t.now(), pair, sent)
		answered()
		t.step()
	}, func(reason string) {
		t.chooser.Unreachable(t.now(), pair, reason)
		t.step()
	})
}

func (t *talk) describe() api.Routes {
	routes := api.NewRoutes(api.ChoiceOf(t.to.FullName, t.rule), &t.chooser, t.to.ends(), t.down(), t.between(t.from.Name, t.from.home.Name).spec.MTU)
	if !slices.ContainsFunc(routes.Routes, func(r api.Route) bool { return r.State == tipp.Up && r.Forbidden == "" }) {
		routes.Problem = "no working route to " + t.to.FullName + "; heal a fault, or lift the choice"
	}
	return routes
}

// ping is a stream of requests on a talk's active route.
type ping struct {
	*talk
	lines    chan api.Ping // closed after the last
	start    time.Duration
	sent     int
	silentAt time.Duration // of the first request since the last answer, or zero
}

// line drops what a reader has no room for.
func (p *ping) line(line api.Ping) {
	if line.At = api.Milliseconds(p.clock.Now() - p.start); p.pings[p] {
		select {
		case p.lines <- line:
		default:
		}
	}
}

func (p *ping) moved(change *choice.Switch) {
	line := api.RouteLine(change)
	if p.silentAt != 0 {
		line.After = api.Milliseconds(p.clock.Now() - p.silentAt)
	}
	p.line(line)
}

func (p *ping) request(count int, interval time.Duration) {
	if !p.pings[p] {
		return
	}
	p.sent++
	seq, sent, answered := p.sent, p.clock.Now(), false
	if p.silentAt == 0 {
		p.silentAt = sent
	}
	if route, ok := p.chooser.Active(); ok {
		p.chooser.Sent(p.now())
		p.probe(route.Pair(), func() {
			answered, p.silentAt = true, 0
			p.line(api.Ping{Type: "reply", Seq: seq, Src: route.Pair().Src, Dst: route.Pair().Dst, RTT: api.Milliseconds(p.clock.Now() - sent)})
		})
		p.step()
	}
	p.after(api.LostAfter, func() {
		if !answered {
			p.line(api.Ping{Type: "lost", Seq: seq})
		}
		if seq == count {
			delete(p.pings, p)
			close(p.lines)
		}
	})
	if seq != count {
		p.after(interval, func() { p.request(count, interval) })
	}
}
