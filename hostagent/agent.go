package hostagent

import (
	"cmp"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/nira/nira/hostagent/internal/probe"
	"github.com/nira/nira/hostagent/internal/publish"
	"github.com/nira/nira/hostagent/internal/steering"
	"github.com/nira/nira/hostagent/internal/uplink"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/deadline"
	"github.com/nira/nira/internal/kernel"
	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/internal/store"
	"github.com/nira/nira/nrls"
)

// agent turns events into each peer's chooser's output, and that into probes
// and kernel state.
type agent struct {
	config    *config.Agent
	log       *slog.Logger
	loop      *loop.Loop
	db        *store.DB
	api       *api.Service
	prober    *probe.Prober
	nrls      *nrls.Client
	publisher *publish.Publisher
	sources   atomic.Pointer[[]netip.Addr] // our global addresses, best first

	// The rest belongs to the loop.
	keeper    *kernel.Keeper
	view      uplink.View
	connected bool
	lost      string             // why there is no session with the border
	own       []steering.Address // best first
	peers     map[config.Name]*peer
	flows     map[uint32]*flow
	lastFlow  uint32
	news      bool // the view has changed
	stale     bool // the kernel may not match
}

// flush probes first, since that is urgent, and wakes those who wait for a
// route last, when the kernel has it.
func (a *agent) flush(now time.Time) time.Time {
	next := a.expireAddresses(now)
	news := a.news
	if a.news = false; news {
		a.renumber()
	}
	var stepped []*peer
	for _, p := range a.peers {
		if deadline.Due(p.refreshAt(), now) {
			a.refresh(p, now)
		}
		if p.touched || deadline.Due(p.deadline, now) {
			a.step(p, now)
			stepped = append(stepped, p)
		}
		next = deadline.Earliest(next, p.deadline, p.refreshAt())
	}
	if a.stale {
		a.steer()
	}
	if news && a.connected && len(a.own) > 0 {
		a.publisher.Set(a.record())
	}
	for _, p := range stepped {
		p.wake(now)
	}
	return next
}

func (a *agent) step(p *peer, now time.Time) {
	out := p.chooser.Step(now)
	p.touched, p.deadline = false, out.Deadline
	for _, pair := range out.Probes {
		a.prober.Send(now, pair, probe.Tag{}, 0)
	}
	if pins := p.chooser.Sources(); !slices.Equal(pins, p.pins) {
		p.pins, a.stale = pins, true
	}
	change := out.Switch
	if change == nil {
		return
	}
	for _, f := range a.flows {
		if f.peer == p {
			f.deliver(flowEvent{change: change, at: now})
		}
	}
	if change.Cause != "" {
		a.log.Info("route changed", "name", p.name, "route", change.To.Path.Join(" "), "cause", change.Cause, "reason", change.Reason)
		a.api.Publish(api.Event{Type: "route", Name: string(p.name), Path: change.To.Path, Cause: string(change.Cause), Reason: change.Reason})
	}
}

// onResult hands an answer or an error to those that it concerns.
func (a *agent) onResult(r probe.Result) {
	if f := a.flows[r.Tag.Flow]; f != nil {
		f.deliver(flowEvent{result: r, at: r.At})
	}
	// A hop limit that ran out is a traceroute's doing. A loop shows as silence.
	if r.Name != "" || r.Error != nil && r.Error.Expired {
		return
	}
	for _, p := range a.peers {
		if !slices.ContainsFunc(p.ends, func(e choice.End) bool { return e.Addr == r.Pair.Dst }) {
			continue
		}
		if p.touched = true; r.Error != nil {
			p.chooser.Unreachable(r.At, r.Pair, r.Error.Describe(r.From))
		} else {
			p.chooser.Answered(r.At, r.Pair, r.Sent)
		}
	}
}

func (a *agent) steer() {
	a.stale = false
	links, err := a.keeper.Links()
	if err == nil {
		err = a.keeper.Apply(a.plan(links[string(a.config.Interface)]).State())
	}
	if err != nil {
		a.log.Error("the kernel refused part of the agent's state; trying again", "error", err)
	}
}

func (a *agent) plan(link kernel.Link) steering.Plan {
	plan := steering.Plan{Link: link, Border: a.view.Border, Addresses: a.own, Servers: a.nrls.Servers}
	// Two names may share an address. The one with the stricter rule pins it,
	// and a pair that either forbids is forbidden.
	peers := slices.SortedFunc(maps.Values(a.peers), func(p, q *peer) int {
		return cmp.Or(cmp.Compare(len(q.rule.Avoid), len(p.rule.Avoid)), cmp.Compare(len(q.rule.Via), len(p.rule.Via)), cmp.Compare(p.name, q.name))
	})
	forbidden := map[choice.Pair]bool{}
	for _, p := range peers {
		plan.Pins = append(plan.Pins, p.pins...)
		if len(p.rule.Avoid) == 0 {
			continue
		}
		for _, end := range p.ends {
			plan.Restricted = append(plan.Restricted, end.Addr)
		}
		for _, route := range p.routes {
			for _, pair := range route.Pairs {
				plan.Allowed, forbidden[pair] = append(plan.Allowed, pair), forbidden[pair] || !p.rule.Allows(route)
			}
		}
	}
	plan.Allowed = slices.DeleteFunc(plan.Allowed, func(pair choice.Pair) bool { return forbidden[pair] })
	return plan
}
