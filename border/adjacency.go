package border

import (
	"context"
	"crypto/rand"
	"errors"
	"net/netip"
	"sync/atomic"
	"time"

	"golang.org/x/net/ipv6"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/border/internal/links"
	"github.com/nira/nira/internal/backend"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/deadline"
)

// This file is the links to each neighbour. Echoes tell which of several work, and
// whether a neighbour that has lost its session is still forwarding.

// adjacency serves TIPP, BGP, or both.
type adjacency struct {
	name    addressing.Domain
	links   []config.Link
	carrier []bool
	watch   *links.Watch
	// token keeps one neighbour from answering for another.
	token    string
	answered atomic.Uint32 // a bit for each link
	// active is the link that carries our packets, if any works.
	active int
	works  bool
}

func newAdjacency(name addressing.Domain, wires []config.Link) *adjacency {
	return &adjacency{name: name, links: wires, carrier: make([]bool, len(wires)), watch: links.New(len(wires)), token: rand.Text()}
}

func (a *adjacency) link() config.Link { return a.links[a.active] }

func (a *adjacency) port() backend.Port {
	port := backend.Port{Interface: string(a.link().Interface), Address: a.link().Address}
	for i, l := range a.links {
		if i != a.active {
			port.Others = append(port.Others, string(l.Interface))
		}
	}
	return port
}

// onKernel follows a change to an interface, or to our routes.
func (r *router) onKernel() {
	r.stale = true
	for _, a := range r.adjacent {
		least := 0
		for i, l := range a.links {
			var mtu int
			if mtu, a.carrier[i] = r.kernel.Interface(string(l.Interface)); a.carrier[i] && (least == 0 || mtu < least) {
				least = mtu
			}
		}
		if least > 0 {
			r.speaker.SetMTU(a.name, least)
		}
		r.rewire(a)
	}
	r.edgeOnKernel()
	r.onCore()
}

// rewire picks a neighbour's link, and moves its session if that is on one that has failed.
func (r *router) rewire(a *adjacency) {
	for i := range a.links {
		a.watch.SetUsable(i, a.carrier[i] && !r.core.lagging(a, i))
	}
	was, worked := a.active, a.works
	a.active, a.works = a.watch.Active()
	if r.stale = r.stale || was != a.active; was != a.active && a.works && worked {
		r.log.Info("traffic moved to another link", "neighbour", a.name, "interface", a.link().Interface)
	}
	switch n := r.neighbours[a.name.Fold()]; {
	case n == nil:
	case !a.works && worked:
		r.endSession(n, errors.New("the carrier is lost"))
	case a.works && !worked:
		n.failure, n.backoff = "", 0
		r.dial(n)
	case a.works && (n.conn != nil || n.stopDial != nil) && !a.watch.Works(n.link):
		r.interrupt(n, errMoved)
	}
}

// tick sends the echoes that are due, and returns when to call it again.
func (r *router) tick(now time.Time) time.Time {
	if len(r.watched) == 0 {
		return time.Time{}
	} else if now.Before(r.tickAt) {
		return r.tickAt
	}
	for token, a := range r.watched {
		for i, bits := 0, a.answered.Swap(0); i < len(a.links); i++ {
			if bits&(1<<i) != 0 {
				a.watch.Answered(i)
			}
		}
		n := r.neighbours[a.name.Fold()]
		holding := n != nil && !n.heldUntil.IsZero()
		if holding && (a.watch.Silent() || deadline.Due(n.heldUntil, now)) {
			r.endSession(n, errors.New("it has not come back"))
			r.dial(n)
		}
		if !r.holdCore(a, now) && !holding && len(a.links) == 1 {
			delete(r.watched, token)
			continue
		}
		r.rewire(a)
		a.watch.Tick(func(i int) {
			echo := append([]byte{byte(ipv6.ICMPTypeEchoRequest), 0, 0, 0, 0, 0, 0, byte(i)}, token...)
			_ = r.echoes.SendOn(echo, r.kernel.Index(string(a.links[i].Interface)), a.links[i].Address) // as if lost
		})
	}
	r.tickAt = now.Add(links.Tick)
	return r.tickAt
}

// doubt starts the echoes that decide whether a neighbour without a session is held.
func (r *router) doubt(a *adjacency) {
	a.watch.Doubt()
	r.watched[a.token] = a
}

// hearEchoes leaves answers for the next tick, so that a flood of them never reaches the loop.
func (r *router) hearEchoes(ctx context.Context) error {
	const header = 8
	return r.echoes.Receive(ctx, func(reply []byte, _, _ netip.Addr) {
		if len(reply) > header {
			if answered, ok := r.answers.Load(string(reply[header:])); ok {
				answered.(*atomic.Uint32).Or(1 << reply[header-1])
			}
		}
	})
}
