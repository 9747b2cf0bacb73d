package border

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/border/internal/igp"
	"github.com/nira/nira/border/internal/siblings"
	"github.com/nira/nira/forwarder"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/deadline"
	"github.com/nira/nira/internal/interior"
	"github.com/nira/nira/internal/interior/exits"
	"github.com/nira/nira/internal/interior/program"
	"github.com/nira/nira/internal/store"
	"github.com/nira/nira/tipp"
)

// This file makes one domain of several routers. A domain's only router runs none of it.

const siblingBucket = "siblings"

type interiorSide struct {
	router *interior.Router // nil without an interior
	views  <-chan struct{}
	view   *interior.View
	// shortest is the view's, or else that of the ISP's own IGP.
	shortest interior.Routes
	igp      *igp.IGP
	program  *program.Runner
	others   *siblings.Siblings
	shared   map[interior.Item][]byte
	// refused has why some of those are not advertised, and refusals how many were last reported.
	refused  map[interior.Item]error
	refusals int
	// stale means that our own part has changed since the view was read.
	stale    bool
	reviewAt time.Time
	problems string
}

func (r *router) openInterior() (err error) {
	in := &r.interior
	if r.config.Interior == nil {
		program.Absent(r.api)
		return nil
	}
	stored, err := store.Load[siblings.Neighbour](r.trust.saver.DB, siblingBucket)
	if err != nil {
		return err
	} else if in.router, err = interior.Open(r.config, r.trust.saver, r.log); err != nil {
		return err
	}
	in.others, in.views, in.refused = siblings.New(stored), in.router.Subscribe(), map[interior.Item]error{}
	r.api.Collect(in.router)
	if in.program, err = program.Open(in.router, r.config.Data, r.api, r.log); err != nil {
		return err
	} else if cfg := r.config.Interior.IGP; cfg != nil {
		in.igp, err = igp.Open(cfg, r.log)
	}
	return err
}

func (in *interiorSide) close() {
	if in.router != nil {
		in.router.Close()
	}
}

// joinInterior waits to hear from the other routers, so that a restart takes away no route, and gives no slot twice.
func (r *router) joinInterior() {
	in := &r.interior
	if in.router == nil {
		return
	}
	r.tasks.Go(func() error { return in.router.Run(r.ctx) })
	for !in.router.View().Ready && r.ctx.Err() == nil {
		select {
		case <-in.views:
		case <-r.ctx.Done():
		}
	}
	go r.loop.Forward(in.views, func() {})
	r.tasks.Go(func() error { return in.program.Run(r.ctx) })
	go r.loop.Forward(in.program.Changed(), func() { r.stale = true })
	if in.igp != nil {
		r.tasks.Go(func() error { return in.igp.Run(r.ctx) })
		go r.loop.Forward(in.igp.Changed(), func() { in.stale = true })
	}
}

func (r *router) adoptInterior(cfg *config.Border) {
	if r.interior.router != nil {
		r.interior.stale = true
		r.interior.router.Reload(cfg)
	}
}

// followInterior gives the speaker what the other routers have said, and returns when to call it again.
func (r *router) followInterior(now time.Time) time.Time {
	in := &r.interior
	if in.router == nil || in.router.View() == in.view && !in.stale && !deadline.Due(in.reviewAt, now) {
		return in.reviewAt
	}
	own := siblings.Own{Neighbours: map[addressing.Domain]bool{}, LAN: r.config.LAN != ""}
	for name := range r.adjacent {
		own.Neighbours[name] = true
	}
	for name := range r.edge.uplinks {
		own.Neighbours[name] = true
	}
	old, lan, routes := in.view, in.others.LAN, in.others.Routes
	in.view, in.stale = in.router.View(), false
	out := in.others.Update(now, in.view, own, r.speaker)
	for _, name := range out.Changed {
		change := store.Delete(siblingBucket, string(name))
		if n := in.others.Of(name); n != nil {
			change = store.Put(siblingBucket, string(name), n)
		}
		r.trust.saver.Put(change)
	}
	before := in.shortest
	if in.shortest = in.view.Shortest; in.igp != nil {
		in.shortest = in.igp.Routes(in.view)
	}
	moved := old == nil || !maps.Equal(before, in.shortest) || !maps.Equal(old.Hops, in.view.Hops)
	r.stale = r.stale || moved || len(out.Changed) > 0 || lan != in.others.LAN || !maps.Equal(routes, in.others.Routes)
	r.failed, in.reviewAt = r.failed || moved || out.Failed, out.Deadline
	if problems := strings.Join(slices.Concat(out.Problems, r.settleSlots()), "; "); problems != in.problems {
		in.problems = problems
		var disagreement error
		if problems != "" {
			disagreement = errors.New(problems)
		}
		r.note("interior", "the domain's routers disagree", disagreement)
	}
	return in.reviewAt
}

// settleSlots gives another to each customer whose slot an older claim has.
func (r *router) settleSlots() (problems []string) {
	claims, beaten := r.interior.others.Claims(), false
	for _, n := range r.neighbours {
		if other, claimed := claims[n.Slot]; claims.Beat(n.Contract) {
			r.log.Warn("another router has given the slot to another customer, so this one is renumbered", "neighbour", n.Name, "slot", n.Slot, "other", other.Name)
			beaten = true
		} else if claimed && n.Since.IsZero() && other.Since.IsZero() {
			problems = append(problems, fmt.Sprintf("%s and %s are both configured with slot %d; change one", n.Name, other.Name, n.Slot))
		}
	}
	if beaten {
		if err := r.reconsiderContracts(r.config); err != nil {
			problems = append(problems, err.Error())
		}
	}
	slices.Sort(problems)
	return problems
}

// shareInterior tells the other routers of our own part.
func (r *router) shareInterior() {
	in := &r.interior
	if in.router == nil {
		return
	}
	neighbours, items := map[addressing.Domain]siblings.Shared{}, map[interior.Item][]byte{}
	for name, n := range r.neighbours {
		// The others could not prove a peering that the peer has yet to sign.
		if status, _ := r.speaker.Neighbour(name); n.Relationship != tipp.Peer || !n.pinned.IsZero() || r.config.Trust.Signer == nil || status.Peering != "" {
			neighbours[name] = siblings.Shared{TIPP: r.speaker.Share(name), Since: n.Since}
		}
	}
	for name := range r.edge.uplinks {
		neighbours[name] = siblings.Shared{TIPP: r.speaker.Share(name)}
	}
	for _, n := range r.coreNeighbours() {
		shared := neighbours[n.Name.Fold()]
		shared.Core, shared.CoreUp = n.Name, r.describeCore(n).State == tipp.Up
		neighbours[n.Name.Fold()] = shared
	}
	for name, shared := range neighbours {
		items[interior.Item{Kind: interior.Neighbour, Name: string(name)}], _ = json.Marshal(shared) // has nothing that could fail
	}
	var external forwarder.Table
	r.fillRouting(&external)
	for prefix, next := range external.All() {
		items[interior.Item{Kind: interior.External, Name: prefix.String()}], _ = json.Marshal(siblings.Route{Neighbour: next.Neighbour, Down: next.Down})
	}
	if r.config.LAN != "" {
		items[interior.Item{Kind: interior.LAN}] = []byte("{}")
	}
	for item := range in.shared {
		if items[item] == nil {
			_ = in.router.Share(item, nil) // a withdrawal is always allowed
		}
	}
	for item, body := range items {
		if !bytes.Equal(body, in.shared[item]) {
			in.refused[item] = in.router.Share(item, body)
		}
	}
	maps.DeleteFunc(in.refused, func(item interior.Item, err error) bool { return err == nil || items[item] == nil })
	if in.shared = items; len(in.refused) != in.refusals {
		in.refusals = len(in.refused)
		r.note("sharing", "the other routers are not told of all that this one has", cmp.Or(slices.Collect(maps.Values(in.refused))...))
	}
}

// exits says which router each way out of the domain is on.
func (r *router) exits() *exits.Exits {
	in := &r.interior
	if in.router == nil {
		return nil
	}
	e := &exits.Exits{Interfaces: in.router.Interfaces(), Neighbours: map[addressing.Domain]addressing.Domain{}, LAN: in.others.LAN, Shortest: in.shortest}
	e.Classes = in.program.Classes(in.view)
	for name, n := range in.others.Neighbours {
		e.Neighbours[name] = n.Router
	}
	return e
}

// fillExternal adds the other routers' routes from the Core, where we have none of our own that works.
func (r *router) fillExternal(table *forwarder.Table) {
	if r.interior.others == nil || r.config.Core == nil {
		return
	}
	own := maps.Collect(table.All())
	for prefix, route := range r.interior.others.Routes {
		if n := r.interior.others.Of(route.Neighbour); n != nil && n.Core != "" && (own[prefix].Neighbour == "" || own[prefix].Down && !route.Down) {
			table.Set(prefix, forwarder.NextHop{Action: forwarder.Forward, Neighbour: n.Core, Down: route.Down})
		}
	}
}

// describeRemote describes a neighbour of another router.
func (r *router) describeRemote(listed api.Neighbour) api.Neighbour {
	n := r.interior.others.Of(listed.Name)
	if listed.Router = n.Router; !n.Reachable {
		listed.State, listed.Reason = tipp.Down, fmt.Sprintf("its router %s cannot be reached, or no longer has it", n.Router)
	} else if listed.State != tipp.Up {
		listed.Reason = fmt.Sprintf(`see "nira status" on its router %s`, n.Router)
	}
	return listed
}

func (r *router) describeRemoteCore() (list []api.Neighbour) {
	if r.interior.others != nil {
		for _, name := range slices.Sorted(maps.Keys(r.interior.others.Neighbours)) {
			if n := r.interior.others.Of(name); n.Core != "" {
				list = append(list, r.describeRemote(api.Neighbour{Name: n.Core, Relationship: "core", State: api.StateOf(n.CoreUp)}))
			}
		}
	}
	return list
}
