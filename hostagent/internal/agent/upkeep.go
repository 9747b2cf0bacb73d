package agent

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/nira/nira/hostagent/internal/bindings"
	"github.com/nira/nira/hostagent/internal/profiles"
	"github.com/nira/nira/hostagent/internal/sockets"
)

// This file is the slow chores: the policy file, idle peers, and the limit on peers.

const (
	// Nothing tells us when a socket closes or a cgroup is made anew, so while a rule
	// depends on one, chores are done every busyUpkeep. Otherwise a laptop may sleep.
	busyUpkeep, idleUpkeep = 500 * time.Millisecond, 10 * time.Second
	// A stranger that has sent nothing for newcomerTime may lose its place, and any
	// other peer that has been idle for busyTime.
	newcomerTime, busyTime = 5 * time.Second, time.Minute
)

func (a *agent) reloadProfiles() {
	a.policyFile.Reload(func(next profiles.Profiles) { a.loop.Post(func() { a.onProfiles(next) }) })
}

// upkeep reads files here, so that the loop never waits for them.
func (a *agent) upkeep(ctx context.Context) {
	edited := a.policyFile.Watch(ctx)
	for period := busyUpkeep; ; {
		select {
		case <-time.After(period):
		case <-edited:
		case <-a.bound:
		case <-ctx.Done():
			return
		}
		a.reloadProfiles()
		var idle []*peer
		var wanted bool
		at := time.Now()
		if a.loop.Call(func() {
			if a.prefetchAt.Before(at) {
				a.prefetchAt = at.Add(follow)
				a.prefetch(ctx)
			}
			for _, p := range a.peers {
				if a.idle(p, at) {
					idle = append(idle, p)
				} else if len(p.pins) > 0 && a.dormant(p, at) { // one that a restart brought back has no channel to close
					p.main().touched = true
				}
			}
			if period = min(idleUpkeep, a.config.PeerIdle/2); len(a.bindings)+len(a.profiles.Groups) > 0 || edited == nil {
				period = busyUpkeep
			}
			wanted = len(idle) > 0 || slices.ContainsFunc(a.bindings, func(b bindings.Binding) bool { return b.Group == "" })
		}) != nil {
			return
		}
		var open sockets.Open
		if wanted {
			var err error
			if open, err = sockets.List(); err != nil {
				continue
			}
		}
		a.loop.Post(func() {
			a.sweepBindings(open, at)
			for _, p := range idle {
				a.expire(p, open.Remote[p.identity], at)
			}
		})
	}
}

func (a *agent) idle(p *peer, now time.Time) bool {
	return (p.hasChannels() || p.met()) && min(now.Sub(p.lastUse()), now.Sub(p.keptAt)) > a.config.PeerIdle
}

// dormant peers need nothing in the kernel. No rule is for them, and nobody tells us when their addresses change.
func (a *agent) dormant(p *peer, now time.Time) bool {
	return p.hasAgent() && !p.hasChannels() && len(p.terms) == 0 && now.Sub(p.lastUse()) > a.config.PeerIdle
}

func (a *agent) expire(p *peer, connected bool, now time.Time) {
	switch {
	case !a.idle(p, now):
	case connected:
		p.trafficAt = now
	case p.stranger:
		a.forget(p)
	case p.terms.Hard(): // its agent tells us of each new address
		p.keptAt = now
	default:
		a.closeChannels(p)
	}
}

func (a *agent) dispensable(p *peer) bool { return p.chosen.IsZero() && !a.diagnosed(p) }

// makeRoom finds a place for one more peer. Strangers get three quarters of the
// places at most, and never one that has carried traffic and not yet expired.
func (a *agent) makeRoom(now time.Time, forStranger bool) error {
	strangers := 0
	for _, p := range a.peers {
		if p.stranger {
			strangers++
		}
	}
	crowded := forStranger && strangers >= a.config.MaxPeers*3/4
	if !crowded && len(a.peers) < a.config.MaxPeers {
		return nil
	}
	var oldest *peer
	for _, p := range a.peers {
		idle := now.Sub(p.lastUse())
		var spare bool
		switch {
		case p.stranger:
			spare = p.trafficAt.IsZero() && (idle > newcomerTime || !forStranger)
		case forStranger:
			spare = !crowded && !p.hasChannels() && !p.terms.Hard() && idle > busyTime
		default: // a peer with an open socket is never idle for much over PeerIdle
			spare = !p.hasChannels() && !p.terms.Hard() || idle > 2*a.config.PeerIdle
		}
		if spare && (oldest == nil || p.lastUse().Before(oldest.lastUse())) && a.dispensable(p) {
			oldest = p
		}
	}
	if oldest == nil {
		return fmt.Errorf("%d peers are in use, %d of them strangers, and max_peers is %d; raise it", len(a.peers), strangers, a.config.MaxPeers)
	}
	a.forget(oldest)
	return nil
}

func (a *agent) forget(p *peer) {
	a.closeChannels(p)
	p.waiters.Dismiss()
	delete(a.peers, p.name)
	delete(a.identities, p.identity)
	a.saver.Put(forgetPeer(p.name))
}
