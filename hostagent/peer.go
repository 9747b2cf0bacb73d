package hostagent

import (
	"context"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"reflect"
	"slices"
	"time"

	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/nrls"
	"github.com/nira/nira/tipp"
)

const (
	// maxPeers are kept. Past it, the one unused for longest is forgotten.
	maxPeers = 1024
	// A peer in use is looked up again after recheck: in the cache, unless all
	// its routes have failed. One under a hard rule is followed even when idle,
	// or a new address of its would escape the rule.
	recheck, follow = 2 * time.Second, 30 * time.Second
	// resolveTime bounds how long a lookup waits for probes. The peer may simply
	// not answer them.
	resolveTime = 400 * time.Millisecond
)

// peer is a name that is in use, or has a choice.
type peer struct {
	name    config.Name
	host    nrls.Host
	ends    []choice.End
	routes  []choice.Route
	rule    choice.Rule
	chooser choice.Chooser
	pins    []choice.Pair

	usedAt, lookedUp time.Time
	refreshing       bool
	touched          bool // the chooser is due a Step
	deadline         time.Time
	waiters          []waiter
}

// waiter is a request that waits for probes.
type waiter struct {
	ready func(now time.Time) bool
	done  chan struct{}
}

func (p *peer) wake(now time.Time) {
	p.waiters = slices.DeleteFunc(p.waiters, func(w waiter) bool {
		ready := w.ready(now)
		if ready {
			close(w.done)
		}
		return ready
	})
}

func (p *peer) setRule(rule choice.Rule) {
	p.rule, p.touched = rule, true
	p.chooser.SetRule(rule)
}

// setHost takes what NRLS says. An address without a segment comes last.
func (p *peer) setHost(h nrls.Host) {
	p.host, p.ends = h, nil
	for _, s := range h.Segments {
		p.ends = append(p.ends, choice.End{Addr: s.Prefix.Addr(), Segment: s.Segment, Priority: int(s.Priority)})
	}
	for _, addr := range h.Addresses {
		if !slices.ContainsFunc(p.ends, func(e choice.End) bool { return e.Addr == addr }) {
			p.ends = append(p.ends, choice.End{Addr: addr, Priority: math.MaxUint16 + 1})
		}
	}
}

func (a *agent) reroute(p *peer) {
	own := make([]choice.End, len(a.own))
	for i, address := range a.own {
		own[i] = address.End
	}
	p.routes, p.touched, a.stale = choice.Combine(own, a.view.UpGraph, p.ends), true, true
	p.chooser.SetRoutes(p.routes)
}

// learn takes the result of a lookup, and returns the peer.
func (a *agent) learn(name config.Name, h nrls.Host, now time.Time) *peer {
	p := a.peers[name]
	if p == nil {
		a.makeRoom()
		p = &peer{name: name, usedAt: now}
		a.peers[name] = p
	}
	if p.lookedUp = now; !reflect.DeepEqual(h, p.host) {
		p.setHost(h)
		a.reroute(p)
		if !p.rule.IsZero() {
			a.save(saveChoice(name, p.rule, h))
		}
	}
	return p
}

// makeRoom always can in practice, since choices and flows have lower limits.
func (a *agent) makeRoom() {
	if len(a.peers) < maxPeers {
		return
	}
	var oldest *peer
	for _, p := range a.peers {
		if (oldest == nil || p.usedAt.Before(oldest.usedAt)) && p.rule.IsZero() && !a.hasFlow(p) {
			oldest = p
		}
	}
	a.forget(oldest)
}

func (a *agent) forget(p *peer) {
	if p != nil && p.rule.IsZero() && a.peers[p.name] == p {
		for _, w := range p.waiters {
			close(w.done)
		}
		p.waiters, a.stale = nil, true
		delete(a.peers, p.name)
	}
}

// refreshAt is when a peer is next due a lookup, or zero.
func (p *peer) refreshAt() time.Time {
	switch {
	case p.refreshing:
		return time.Time{}
	case p.usedAt.Sub(p.lookedUp) >= recheck && !p.usedAt.IsZero():
		return p.usedAt
	case len(p.rule.Avoid) > 0:
		return p.lookedUp.Add(follow)
	}
	return time.Time{}
}

// refresh looks a peer up without holding up its traffic.
func (a *agent) refresh(p *peer, now time.Time) {
	p.refreshing, p.lookedUp = true, now
	if !slices.ContainsFunc(p.chooser.Routes(), func(r choice.Status) bool { return r.State == tipp.Up }) {
		a.nrls.Expire(string(p.name))
	}
	go func() {
		h, err := a.nrls.Lookup(context.Background(), string(p.name)) // the client bounds its time
		a.loop.Post(func() {
			if p.refreshing = false; err == nil && a.peers[p.name] == p {
				a.learn(p.name, h, time.Now())
			} else if errors.Is(err, nrls.ErrUnknownName) && !a.hasFlow(p) {
				a.forget(p)
			}
		})
	}()
}

// withPeer runs f in the loop. It first looks the name up, unless that is known
// and need not be fresh. What is known also serves if no server answers.
func (a *agent) withPeer(ctx context.Context, name config.Name, fresh bool, f func(*peer, time.Time) error) error {
	var found bool
	var result error
	attempt := func(lookup func(now time.Time) *peer) error {
		return a.loop.Call(func() {
			now := time.Now()
			if p := lookup(now); p != nil {
				p.usedAt, p.touched = now, true
				found, result = true, f(p, now)
			}
		})
	}
	known := func(time.Time) *peer { return a.peers[name] }
	if fresh {
		a.nrls.Expire(string(name))
	} else if err := attempt(known); err != nil || found {
		return errors.Join(err, result)
	}
	h, lookupErr := a.nrls.Lookup(ctx, string(name))
	if errors.Is(lookupErr, nrls.ErrUnknownName) {
		return lookupErr
	} else if lookupErr == nil {
		known = func(now time.Time) *peer { return a.learn(name, h, now) }
	}
	if err := attempt(known); err != nil || found {
		return errors.Join(err, result)
	}
	return lookupErr
}

// await runs start in the loop, waits until the condition that it returns holds
// or the time is up, and then runs finish in the loop.
func (a *agent) await(ctx context.Context, name config.Name, fresh bool, limit time.Duration,
	start func(*peer, time.Time) (ready func(time.Time) bool, err error), finish func(*peer) error,
) error {
	var waited *peer
	done := make(chan struct{})
	err := a.withPeer(ctx, name, fresh, func(p *peer, now time.Time) error {
		ready, err := start(p, now)
		if waited = p; err == nil {
			p.waiters = append(p.waiters, waiter{ready, done})
		}
		return err
	})
	if err != nil {
		return err
	}
	select {
	case <-done:
	case <-time.After(limit):
	case <-ctx.Done():
	}
	stopped := a.loop.Call(func() {
		waited.waiters = slices.DeleteFunc(waited.waiters, func(w waiter) bool { return w.done == done })
		err = finish(waited)
	})
	return errors.Join(stopped, err)
}

// check is await's start for a connection that is about to open.
func check(p *peer, checked time.Time) (func(time.Time) bool, error) {
	p.chooser.Check(checked)
	return func(now time.Time) bool { return p.chooser.Ready(now, checked) }, nil
}

// resolve returns the address that a program should use for a name.
func (a *agent) resolve(ctx context.Context, name config.Name) (addr netip.Addr, err error) {
	err = a.await(ctx, name, false, resolveTime, check, func(p *peer) error {
		if route, ok := p.chooser.Active(); ok {
			addr = route.Pair().Dst
		} else if len(p.rule.Avoid) == 0 && len(p.host.Addresses) > 0 {
			addr = p.host.Addresses[0] // it may be reached by another network than ours
		} else {
			return fmt.Errorf("no route to %s is allowed", name)
		}
		return nil
	})
	return addr, err
}
