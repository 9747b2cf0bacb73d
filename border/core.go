package border

import (
	"context"
	"net/netip"
	"reflect"
	"slices"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/border/internal/core"
	"github.com/nira/nira/forwarder"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/deadline"
	"github.com/nira/nira/internal/loop"
)

// This file is a domain's part in the Core.

// lastWord is how long inherited routes outlast a neighbour's end of its table, which may overtake them.
const lastWord = time.Second

// coreSide is empty outside the Core.
type coreSide struct {
	changed chan struct{}
	source  *core.Source
	stop    func()
	plan    core.Plan
	core.State

	// restarting means that an earlier run's routes were inherited. They serve until BGP has its own.
	restarting bool
	inherited  map[addressing.Domain]*inheritance // by folded name
	// held has the neighbours that have routes and no session.
	held map[addressing.Domain]bool
}

type inheritance struct {
	prefixes []netip.Prefix
	until    time.Time
}

func (c *coreSide) inherit(name addressing.Domain, prefixes []netip.Prefix, until time.Time) {
	if len(prefixes) > 0 {
		c.inherited[name.Fold()], c.restarting = &inheritance{prefixes, until}, true
	}
}

// session returns the best of those on a neighbour's links.
func (c *coreSide) session(a *adjacency) (best core.Session) {
	for i, l := range a.links {
		if s := c.Sessions[l.Interface]; a.carrier[i] && !best.Complete && (s.Established || !best.Established && s.Problem != "") {
			best = s
		}
	}
	return best
}

// lagging reports whether a link has no session while another has.
func (c *coreSide) lagging(a *adjacency, link int) bool {
	return len(a.links) > 1 && !c.Sessions[a.links[link].Interface].Established && c.session(a).Established
}

func (r *router) coreNeighbours() []config.CoreNeighbour {
	if r.config.Core == nil {
		return nil
	}
	return r.config.Core.Neighbours
}

// steerCore starts, changes or ends BGP. It follows the tables, so that no prefix is announced before them.
func (r *router) steerCore() {
	c, plan := &r.core, core.Plan{Carrier: map[config.Interface]bool{}, Draining: map[addressing.Domain]bool{}}
	if r.config.Core != nil {
		plan.Core, plan.RestartTime, plan.Restarting = *r.config.Core, uint32(r.config.RestartGrace.Seconds()), c.restarting
	}
	for _, n := range plan.Neighbours {
		a := r.adjacent[n.Name.Fold()]
		for i, l := range a.links {
			plan.Carrier[l.Interface], plan.Draining[n.Name.Fold()] = a.carrier[i], r.draining[string(n.Name.Fold())]
		}
	}
	if c.source != nil && (plan.Prefix != c.plan.Prefix || plan.AS != c.plan.AS || plan.KernelTable != c.plan.KernelTable) {
		c.stop()
		c.source = nil
		loop.Signal(c.changed)
	}
	if c.source == nil && r.config.Core != nil {
		source, done := core.New(plan, func() { loop.Signal(c.changed) }, r.log), make(chan struct{})
		ctx, cancel := context.WithCancelCause(r.ctx)
		c.source, c.stop = source, func() { cancel(core.ErrLeaving); <-done }
		r.tasks.Go(func() error { defer close(done); return source.Run(ctx) })
	} else if c.source != nil && !reflect.DeepEqual(plan, c.plan) {
		c.source.Set(plan)
	}
	c.plan = plan
}

func (r *router) onCore() {
	c := &r.core
	if c.State, r.stale = (core.State{}), true; c.source != nil {
		c.State = c.source.State()
	}
	routed, wasHeld := map[addressing.Domain]bool{}, c.held
	for _, route := range c.Routes {
		routed[route.Neighbour] = routed[route.Neighbour] || !route.Lost
	}
	c.held = map[addressing.Domain]bool{}
	for _, n := range r.coreNeighbours() {
		name := n.Name.Fold()
		a, inherited := r.adjacent[name], c.inherited[name]
		r.rewire(a)
		session := c.session(a)
		if inherited != nil && session.Complete {
			inherited.until = deadline.Earliest(inherited.until, time.Now().Add(lastWord))
		}
		if c.held[name] = a.works && !session.Established && (routed[n.Name] || inherited != nil); c.held[name] && !wasHeld[name] {
			r.doubt(a)
		}
	}
}

// holdCore drops what a neighbour no longer deserves to keep, and reports whether it keeps anything.
func (r *router) holdCore(a *adjacency, now time.Time) bool {
	c, name := &r.core, a.name.Fold()
	silent := c.held[name] && a.watch.Silent()
	if silent && c.source != nil {
		c.source.Reset(name)
		a.watch.Doubt()
	}
	if inherited := c.inherited[name]; inherited != nil && (silent || !a.works || deadline.Due(inherited.until, now)) {
		delete(c.inherited, name)
		r.onCore()
	}
	return c.held[name] || c.inherited[name] != nil
}

func (r *router) coreComplete() bool {
	return !slices.ContainsFunc(r.coreNeighbours(), func(n config.CoreNeighbour) bool {
		a := r.adjacent[n.Name.Fold()]
		return a.works && !r.core.session(a).Complete
	})
}

func (r *router) fillRouting(table *forwarder.Table) {
	if r.config.Core == nil {
		return
	}
	inherited := map[netip.Prefix]bool{}
	for _, n := range r.coreNeighbours() {
		if found := r.core.inherited[n.Name.Fold()]; found != nil {
			for _, prefix := range found.prefixes {
				inherited[prefix] = true
				table.Set(prefix, forwarder.NextHop{Action: forwarder.Forward, Neighbour: n.Name})
			}
		}
	}
	for prefix, route := range r.core.Routes {
		// What a neighbour in session has withdrawn is simply gone.
		if a := r.adjacent[route.Neighbour.Fold()]; a != nil && (!route.Lost || !inherited[prefix] && !r.core.session(a).Established) {
			table.Set(prefix, forwarder.NextHop{Action: forwarder.Forward, Neighbour: route.Neighbour, Down: route.Lost || !a.works})
		}
	}
}

func (r *router) describeCore(n config.CoreNeighbour) api.Neighbour {
	a := r.adjacent[n.Name.Fold()]
	session, held := r.core.session(a), r.core.held[n.Name.Fold()]
	listed := api.Neighbour{
		Name: n.Name, Relationship: "core", Interface: string(a.link().Interface), State: api.StateOf(session.Established || held), Draining: r.draining[string(n.Name.Fold())],
	}
	switch {
	case !a.works:
		listed.Reason = api.NoCarrier(listed.Interface)
	case held:
		listed.Reason = "there is no BGP session, and its routes are held while one end restarts"
	case session.Problem != "":
		listed.Reason = session.Problem
	case !session.Established:
		listed.Reason = "there is no BGP session"
	case r.core.inherited[n.Name.Fold()] != nil: // RFC 4724 has the neighbour drop our routes at a second one
		listed.Reason = "BGP is still finishing the restart; wait before another"
	default:
		listed.Reason = a.spareTrouble()
	}
	return listed
}
