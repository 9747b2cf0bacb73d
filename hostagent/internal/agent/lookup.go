package agent

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"syscall"
	"time"

	"github.com/nira/nira/hostagent/internal/session"
	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/nrls"
)

// This file is how a request gets from a name to a peer, and waits for evidence.

const (
	// A peer in use is looked up again after recheck: in the cache, unless its
	// routes have failed. One under a hard rule that has no agent to tell us of a
	// new address is followed even when idle, and so is an answer that is outdated.
	recheck, follow = 2 * time.Second, 30 * time.Second
	// resolveTime bounds how long a lookup waits for probes, which a peer may
	// simply not answer; and meetTime, how long for a first word with its agent.
	resolveTime, meetTime = 400 * time.Millisecond, 3 * time.Second
)

// refreshAt is when a peer is next due a lookup, or zero.
func (p *peer) refreshAt() time.Time {
	switch {
	case p.refreshing || p.host.Name == "":
		return time.Time{}
	case p.usedAt.Sub(p.lookedUp) >= recheck:
		return p.usedAt
	case p.outdated && p.met() && !p.stranger:
		return p.lookedUp.Add(follow)
	case p.followed > 0 && (!p.met() || p.failure != nil):
		return p.lookedUp.Add(p.followed)
	}
	return time.Time{}
}

// followPeriod is how often NRLS is asked for the addresses of an idle peer, or 0 if the filter has none of them.
// A hard class covers every peer, and there may be many, so those that it does not name are asked for seldom.
func (a *agent) followPeriod(p *peer) time.Duration {
	if p.terms.Hard() || slices.ContainsFunc(a.profiles.Profiles, func(profile config.Profile) bool { return profile.Hard() && p.namedByFlow(profile) }) {
		return follow
	}
	for _, class := range a.classes {
		if class.rule.Hard() {
			return a.config.PeerIdle
		}
	}
	return 0
}

// refresh looks a peer up without holding up its traffic.
func (a *agent) refresh(p *peer, now time.Time) {
	p.refreshing, p.lookedUp = true, now
	name := p.name
	if !p.main().chooser.Works() || p.failure != nil {
		a.nrls.Expire(string(name))
	}
	go func() {
		h, err := a.nrls.Lookup(context.Background(), string(name)) // the client bounds its time
		a.loop.Post(func() {
			if p.refreshing = false; a.peers[name] != p {
				return
			} else if err == nil {
				_, _ = a.learn(name, h, time.Now()) // it has its place, and keeps any refusal
			} else if errors.Is(err, nrls.ErrUnknownName) && !p.hasChannels() && a.dispensable(p) {
				a.forget(p)
			}
		})
	}()
}

// find returns a name's peer. It looks the name up, unless that is known and need
// not be fresh. What is known also serves if no server answers. A peer whose
// new key is refused is returned with that error.
func (a *agent) find(ctx context.Context, name config.Name, fresh bool) (p *peer, err error) {
	var refusal error
	use := func(f func(now time.Time)) error {
		return a.loop.Call(func() {
			now := time.Now()
			if f(now); p != nil {
				a.stale = a.stale || p.stranger
				p.usedAt, p.stranger, refusal = now, false, p.refusal
			}
		})
	}
	if stopped := use(func(time.Time) { p = a.peers[name] }); stopped != nil || p != nil && !fresh && refusal == nil {
		return p, stopped
	}
	if fresh {
		a.nrls.Expire(string(name))
	}
	h, err := a.nrls.Lookup(ctx, string(name))
	if err == nil {
		stopped := use(func(now time.Time) { p, err = a.learn(name, h, now) })
		return p, errors.Join(stopped, err)
	} else if p != nil && !errors.Is(err, nrls.ErrUnknownName) {
		return p, refusal
	}
	return nil, err
}

// await runs start in the loop, and waits until the condition that it returns
// holds, with the kernel up to date, or until the time is up.
func (a *agent) await(ctx context.Context, p *peer, limit time.Duration, start func(now time.Time) loop.Condition) {
	_ = a.loop.Await(ctx, &p.waiters, limit, start) // the caller's next step finds that the loop has ended
}

// meet opens a channel, and waits until the peer's agent has agreed to it and
// knows our news, unless that is known to be in vain.
func (a *agent) meet(ctx context.Context, p *peer, c *channel, limit time.Duration) {
	a.await(ctx, p, limit, func(now time.Time) loop.Condition {
		a.open(p, c, now)
		return p.informed
	})
}

// check is await's start for a connection that is about to open.
func (c *channel) check(checked time.Time) loop.Condition {
	c.chooser.Check(checked)
	c.touched = true
	return func(now time.Time) bool { return c.chooser.Ready(now, checked) }
}

// resolve returns the address that a program should use for a name.
func (a *agent) resolve(ctx context.Context, name config.Name) (addr netip.Addr, err error) {
	p, err := a.find(ctx, name, false)
	if err != nil {
		return addr, err
	}
	var main *channel
	var agreed, unheard bool
	if err := a.loop.Call(func() { main, agreed = p.main(), p.main().Agreed }); err != nil {
		return addr, err
	}
	if !agreed {
		a.meet(ctx, p, main, meetTime)
	}
	start := time.Now()
	a.await(ctx, p, resolveTime, main.check)
	// Silence on every route may only mean that its agent has forgotten us, or is gone.
	if a.loop.Call(func() {
		if _, allowed := main.chooser.Active(); allowed && main.Agreed && p.answeredAt.Before(start) {
			unheard, p.redial, p.review = p.failure == nil, true, true
		}
	}) == nil && unheard {
		a.meet(ctx, p, main, resolveTime)
		// It drops our packets until it has proved our address anew, and only then answers.
		a.await(ctx, p, resolveTime, func(now time.Time) loop.Condition {
			a.probe(p, main, choice.Output{Probes: main.carriers}, now)
			return func(time.Time) bool { return p.failure != nil || p.answeredAt.After(start) }
		})
	}
	stopped := a.loop.Call(func() { addr, err = a.addressFor(p) })
	return addr, errors.Join(stopped, err)
}

func (a *agent) addressFor(p *peer) (netip.Addr, error) {
	main := p.main()
	route, allowed := main.chooser.Active()
	// An agent that is gone from a host that answers may have taken its rewrite along.
	gone := p.failure != nil && (!main.Agreed || main.chooser.Works() || errors.Is(p.failure, syscall.ECONNREFUSED) || errors.Is(p.failure, session.ErrRefused))
	switch {
	case p.refusal != nil:
		return netip.Addr{}, p.refusal
	case p.hasAgent() && (!gone || !allowed):
		return p.identity, nil
	case allowed:
		return route.Pair().Dst, nil
	case !p.terms.Hard() && len(p.host.Addresses) > 0:
		return p.host.Addresses[0], nil // it may be reached by another network than ours
	}
	return netip.Addr{}, a.problem(p, main)
}
