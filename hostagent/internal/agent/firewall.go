package agent

import (
	"context"
	"errors"
	"maps"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nira/nira/hostagent/internal/packets"
	"github.com/nira/nira/hostagent/internal/session"
	"github.com/nira/nira/hostagent/internal/sockets"
	"github.com/nira/nira/hostagent/internal/steering"
	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/icmp6"
	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/internal/probe"
	"github.com/nira/nira/nrls"
)

// This file is stateful firewalls, which any ordinary uplink may have. One passes only the
// connections whose start it has seen. So a channel goes in UDP once its connections have
// moved, unless knocks have shown the new route to be open. That is known beforehand, so
// no connection first has to stall. fresh.go may then take it out of UDP again.

const (
	cannotMeet = "its agent does not answer on port 6473: it is off, or behind a firewall; a host behind one must open the first connection, " +
		"and if both ends are behind one they cannot meet; open TCP and UDP port 6473 towards either host, or join them by a tunnel"
	// Knocks come again soon after an exchange, since the peer may not yet have had its locators.
	knockAgain = 200 * time.Millisecond
	// A route is no longer open once so many rounds' knocks have been lost.
	knocksLost = 3
	// callPause is the least time from one dial to another that a call has asked for.
	callPause = 500 * time.Millisecond
	// knockedRoutes are kept ready: the fittest.
	knockedRoutes = 16
)

const (
	inward = iota
	outward
)

// firewalls is what is known of those between us and a peer.
type firewalls struct {
	// passed has the round in which a knock last passed on a pair, in each direction.
	passed map[choice.Pair][2]int
	round  int
	// reached has the addresses that have taken an exchange from us.
	reached              map[netip.Addr]bool
	knockAt, heardAt     time.Time
	knockedAt, dialledAt time.Time
	greeted, called      bool               // an exchange has just ended; we have asked for one
	stopDial             context.CancelFunc // of the dial that goes with the call
}

func newFirewalls() firewalls {
	return firewalls{passed: map[choice.Pair][2]int{}, round: knocksLost + 1, reached: map[netip.Addr]bool{}}
}

// passage is how a channel's packets pass them.
type passage struct {
	// used means that it may have connections, and moved that no firewall on its route knows those.
	used, moved bool
	last        choice.Pair
	wrapped     bool
	fresh       freshPair
	trial       freshTrial
	remindedAt  time.Time // when a peer that still sends in UDP was last told of fresh
	// knocked has the UDP ports that were knocked on since a time.
	knocked map[[2]byte]bool
	since   time.Time
}

func (a *agent) mayBeWalled(p *peer) bool { return a.machine != nil || p.far.Ordinary }

func (f *firewalls) open(pair choice.Pair) bool {
	return min(f.passed[pair][inward], f.passed[pair][outward]) >= f.round-knocksLost
}

func (a *agent) choosePassage(p *peer, c *channel, carriers []choice.Pair) {
	if len(carriers) == 0 || !a.mayBeWalled(p) {
		return
	}
	pair := carriers[0]
	if c.used && c.last.Src.IsValid() && pair != c.last { // a firewall may have come since the last knock
		c.moved, p.passed[pair] = true, [2]int{inward: p.passed[pair][inward]}
		a.afterwards(func() { a.device.Knock(c.Number.Pair(pair), steering.Exempt) })
	}
	c.last = pair
	if c.fresh.InUse && (pair != c.fresh.route() || c.tunnelledByRule()) {
		a.useFresh(p, c, false)
	}
	if wrapped := !p.open(pair) && (c.moved && !c.fresh.InUse || c.Ours && !p.reached[pair.Dst]); wrapped != c.wrapped {
		c.wrapped, a.stale = wrapped, true
		p.save(time.Now())
	}
}

// deliver takes a packet that has come in UDP. A firewall must see both directions of a connection, or neither.
func (a *agent) deliver(p *peer, c *channel, packet []byte) {
	give := func() { a.device.Deliver(packet, p.identity, steering.ChannelMark(c.Number)) }
	if !c.moved {
		c.moved, c.touched = true, true
	}
	if c.Ours && c.fresh.InUse && time.Since(c.remindedAt) > trialPause {
		c.remindedAt = time.Now()
		a.tellFresh(p, c)
	}
	if c.touched && !c.tunnelled() {
		a.afterwards(give)
	} else {
		give()
	}
}

// knockFor goes ahead of a packet that may open a connection. For UDP, one a second will do.
func (a *agent) knockFor(c *channel, packet []byte, now time.Time) {
	parsed, _ := icmp6.ParsePacket(packet)
	if !packets.MayOpen(parsed) {
		return
	} else if now.Sub(c.since) > time.Second {
		c.knocked, c.since = map[[2]byte]bool{}, now
	}
	if port := [2]byte(parsed.Payload[2:]); parsed.Protocol == unix.IPPROTO_UDP && c.knocked[port] {
		return
	} else if parsed.Protocol == unix.IPPROTO_UDP {
		c.knocked[port] = true
	}
	for _, pair := range c.carriers {
		a.device.KnockFor(parsed, c.Number.Pair(pair), steering.Exempt)
	}
}

// knock sends what is due, and returns when to call it again. The datagram opens a pinhole for probes.
func (a *agent) knock(p *peer, now time.Time) time.Time {
	if p.knockAt.IsZero() || now.Before(p.knockAt) {
		return p.knockAt
	} else if p.knockAt = (time.Time{}); !a.mayBeWalled(p) {
		return p.knockAt
	}
	pairs, first := p.readyPairs(), true
	for _, c := range p.channels {
		for i := 0; c.Agreed && i < len(pairs); i++ {
			if a.sendProbe(p, c, session.Probe, pairs[i], probe.Tag{}, now); first {
				a.device.Knock(c.Number.Pair(pairs[i]), steering.Exempt)
			}
		}
		if first = first && !c.Agreed; c.Ours {
			a.tellFresh(p, c) // in case the peer has missed the last word
		}
	}
	if p.knockedAt = now; p.greeted {
		p.greeted, p.knockAt = false, now.Add(knockAgain)
	}
	return p.knockAt
}

// readyPairs has the routes that each channel would take first.
func (p *peer) readyPairs() (pairs []choice.Pair) {
	for _, c := range p.channels {
		fittest := c.chooser.Fittest()
		pairs = append(pairs, slices.DeleteFunc(fittest[:min(len(fittest), knockedRoutes)], func(pair choice.Pair) bool { return slices.Contains(pairs, pair) })...)
	}
	return pairs
}

// onKnock believes anyone, as it would an ICMP error. A route needs the peer's own word too.
func (a *agent) onKnock(locators choice.Pair, flow packets.Flow) {
	if !locators.Src.IsValid() {
		return
	}
	pair, n := session.Plain(locators)
	for _, p := range a.peers {
		switch c := p.channel(n); {
		case c == nil || !p.claims(pair.Dst):
		case locators == c.fresh.locators():
			a.onFreshKnock(p, c, flow)
		case locators == n.Pair(pair):
			p.notePassage(pair, inward)
			a.send(p, c, session.Passed, nil, pair)
		}
	}
}

func (p *peer) notePassage(pair choice.Pair, direction int) {
	rounds := p.passed[pair]
	rounds[direction] = p.round
	p.passed[pair] = rounds
	for _, c := range p.channels {
		c.touched = true
	}
}

// call asks the peer to dial us, through the pinholes that it keeps, unless we are known to get through.
func (a *agent) call(p *peer) {
	if i := slices.IndexFunc(p.channels, func(c *channel) bool { return c.Agreed }); i >= 0 && a.mayBeWalled(p) && (len(p.reached) == 0 || p.failure != nil) {
		p.called = true
		for _, pair := range p.readyPairs() {
			a.port.Call(p.channels[i].Number.Pair(pair))
		}
	}
}

// onCall believes anyone too, since a peer that has restarted has no keys. So it can cause only a few exchanges a second.
func (a *agent) onCall(locators choice.Pair) {
	pair, n := session.Plain(locators)
	for _, p := range a.peers {
		if p.channel(n) != nil && p.claims(pair.Dst) && a.mayBeWalled(p) {
			p.redial, p.review, p.retryAt = true, true, p.dialledAt.Add(callPause)
		}
	}
}

// keepPinholes knocks on the routes to each peer with which a program has a socket.
func (a *agent) keepPinholes(ctx context.Context) {
	for loop.Sleep(ctx, a.config.Keepalive) {
		var peers []*peer
		if a.loop.Call(func() {
			peers = slices.DeleteFunc(slices.Collect(maps.Values(a.peers)), func(p *peer) bool { return !p.hasChannels() || !a.mayBeWalled(p) })
		}) != nil || len(peers) == 0 {
			continue
		}
		open, err := sockets.List()
		a.loop.Post(func() {
			for _, p := range peers {
				a.renew(p, err != nil || open.Remote[p.identity], time.Now())
			}
		})
	}
}

func (a *agent) renew(p *peer, connected bool, now time.Time) {
	// A datagram socket need not be connected.
	if connected || now.Sub(p.trafficAt) < knocksLost*a.config.Keepalive {
		// An agent that has restarted has lost our keys, and may be unable to tell us.
		if p.heardAt.Before(p.knockedAt) {
			p.redial, p.review = true, true
		}
		p.round, p.knockAt = p.round+1, now
		maps.DeleteFunc(p.passed, func(_ choice.Pair, rounds [2]int) bool {
			return max(rounds[inward], rounds[outward]) < p.round-knocksLost
		})
		connected = true
	}
	for _, c := range p.channels {
		c.used, c.moved, c.touched = c.used && connected, c.moved && connected, true
	}
}

// walledOff reports whether a firewall may be why a peer's agent cannot be reached.
func (a *agent) walledOff(p *peer) bool {
	alone := slices.ContainsFunc(p.host.Segments, func(s nrls.Segment) bool { return len(s.Path) == 1 })
	return errors.Is(p.failure, session.ErrUnanswered) && (a.mayBeWalled(p) || alone && !p.met())
}
