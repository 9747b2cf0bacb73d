package agent

import (
	"net/netip"
	"slices"
	"time"

	"golang.org/x/net/ipv6"

	"github.com/nira/nira/hostagent/internal/activity"
	"github.com/nira/nira/hostagent/internal/session"
	"github.com/nira/nira/hostagent/internal/steering"
	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/deadline"
	"github.com/nira/nira/internal/probe"
	"github.com/nira/nira/internal/tunnel"
)

// This file hands what is seen of the network to the choosers: the kernel's
// counters, other agents' datagrams, and ICMP.

const (
	// ackDelay keeps an Ack from reaching the peer before its own reading of the packet.
	ackDelay          = activity.Period + time.Millisecond
	maxOwed, maxToken = 64, 128
)

// owedAnswer is to a probe from an address that is not yet proved. The opener
// takes an answer as leave to send, so it must wait until we accept its packets.
type owedAnswer struct {
	channel *channel
	pair    choice.Pair
	token   []byte
}

func (a *agent) channelOf(id netip.Addr, mark uint32) (*peer, *channel) {
	if n, ok := steering.ChannelOf(mark); ok && a.identities[id] != nil {
		return a.identities[id], a.identities[id].channel(n)
	}
	return nil, nil
}

func (a *agent) onReading(r activity.Reading) {
	for _, flowing := range r.Flowing {
		if p, c := a.channelOf(flowing.Peer, flowing.Mark); c != nil {
			c.chooser.Flowing(r.At)
			c.sent(r.At)
			c.ackAt, p.trafficAt, c.used = time.Time{}, r.At, true
		}
	}
	for _, stalled := range r.Stalled {
		if _, c := a.channelOf(stalled.Peer, stalled.Mark); c != nil {
			c.chooser.Stalled(r.At)
			c.sent(r.At)
			c.touched = true
		}
	}
	for _, sent := range r.Sent {
		if p, c := a.channelOf(sent.Peer, sent.Mark); c != nil {
			c.touched, p.trafficAt, c.used = c.chooser.Sent(r.At) || c.touched, r.At, true
			c.sent(r.At)
		}
	}
	// A program's own answer will not do for an Ack. The peer may see it in the same
	// reading as its question, and then cannot tell which came first.
	for _, heard := range r.Heard {
		if p, c := a.channelOf(heard.Peer, heard.Mark); c != nil {
			c.touched = c.touched || !c.chooser.InUse(r.At)
			c.chooser.Heard(r.At)
			c.ackAt, p.trafficAt, c.used = deadline.Earliest(c.ackAt, r.At.Add(ackDelay)), r.At, true
		}
	}
}

func (a *agent) onDatagram(arrival session.Arrival) {
	at, datagram, locators := arrival.At, arrival.Datagram, arrival.Locators
	if called, err := session.IsCall(datagram); err != nil {
		a.refusals.Do(func() { a.log.Warn("ignored another agent", "address", locators.Dst, "reason", err) })
		return
	} else if called {
		a.onCall(locators)
		return
	}
	id, _ := tunnel.IDOf(datagram)
	p := a.keyring[id]
	pair, n := session.Plain(locators)
	if p == nil || n == 0 {
		return
	}
	k := p.keys[slices.IndexFunc(p.keys, func(k *tunnel.Keys) bool { return k.ID == id })]
	message, ok := session.Open(k, datagram)
	c := p.channel(n)
	if !ok || message.Channel != n || c == nil || !p.claims(pair.Dst) || arrival.Late() && message.Kind != session.Packet {
		return
	}
	p.heardKeys, p.heardAt = k, at
	switch kind, body := message.Kind, message.Body; kind {
	case session.Probe, session.Doubt:
		if len(body) <= maxToken {
			a.onProbe(p, c, pair, body, at)
		}
		if kind == session.Doubt {
			c.chooser.Hint(at)
			c.touched = true
		}
	case session.Answer:
		if r, ours := a.prober.Redeem(at, pair, body); ours {
			p.answeredAt = at
			a.prove(p, pair.Dst)
			p.answered(r, c.policy.Sealed())
			a.tellDiagnosis(r)
		}
	case session.Ack:
		c.chooser.Acknowledged(at)
		a.compare(c, pair, at)
	case session.Move:
		if position, ok := session.DecodePosition(body); ok && position.Serial > p.moves[n] {
			a.onMove(p, c, position, at)
		}
	case session.Packet:
		if c.chooser.Allows(pair) {
			a.deliver(p, c, body)
		}
	case session.Fresh:
		a.onFresh(p, c, locators, body)
	case session.Passed:
		p.notePassage(pair, outward)
	case session.Query, session.Report, session.Starved:
		a.onCounts(p, c, pair, message, arrival)
	}
}

func (a *agent) onProbe(p *peer, c *channel, pair choice.Pair, token []byte, at time.Time) {
	if c.Ours || p.proved[pair.Dst] {
		a.afterwards(func() { a.send(p, c, session.Answer, token, pair) })
	} else {
		p.owed = append(p.owed[max(0, len(p.owed)+1-maxOwed):], owedAnswer{c, pair, token})
	}
	if !p.proved[pair.Dst] && !c.Ours {
		a.sendProbe(p, c, session.Probe, pair, probe.Tag{}, at)
	}
}

// prove notes that a peer's agent has answered at an address. A token is secret
// until it gets there, so nobody can prove another host's.
func (a *agent) prove(p *peer, addr netip.Addr) {
	if p.proved[addr] {
		return
	}
	for _, other := range a.peers { // the border has given the block to another
		if other.proved[addr] {
			delete(other.proved, addr)
			a.reroute(other)
		}
	}
	p.proved[addr], a.stale = true, true
	a.noteProved(p, addr)
	p.save(time.Now())
	p.owed = slices.DeleteFunc(p.owed, func(o owedAnswer) bool {
		if o.pair.Dst == addr {
			a.afterwards(func() { a.send(p, o.channel, session.Answer, o.token, o.pair) })
		}
		return o.pair.Dst == addr
	})
}

// answered shares an answer among the channels, since their routes are the same.
func (p *peer) answered(r probe.Result, sealed bool) {
	for _, c := range p.channels {
		if sealed || !p.sealing(c) {
			c.chooser.Answered(r.At, r.Pair, r.Sent)
			c.touched = true
		}
	}
	p.save(r.At.Add(saveMeasures))
}

func (a *agent) onMove(p *peer, c *channel, position session.Position, at time.Time) {
	p.moves[c.Number] = position.Serial
	if position.Serial > p.newsSerial {
		if p.newsSerial = position.Serial; !slices.Equal(position.Down, p.far.Down) {
			p.far.Down = position.Down
			a.reroute(p)
		}
	}
	if pair := (choice.Pair{Src: position.Dst, Dst: position.Src}); c.Ours {
		a.compare(c, pair, at)
		// Its answer to a SYN may have gone by the route that it has just left.
		c.resendOpening(at)
		c.touched = true
	} else {
		c.chooser.Follow(at, pair)
		c.touched = true
	}
}

// compare has the opener test its route when the peer is on another.
func (a *agent) compare(c *channel, theirs choice.Pair, at time.Time) {
	if c.Ours && !c.policy.Redundant() && c.dissent.IsZero() && !c.chooser.Uses(theirs) && c.chooser.Hint(at) {
		c.dissent, c.touched = at, true
	}
}

// onICMP hands an answer or an error to those that it concerns.
func (a *agent) onICMP(r probe.Result) {
	if a.tellDiagnosis(r); r.Name != "" {
		return
	}
	plain, n := session.Plain(r.Pair)
	for _, p := range a.peers {
		switch {
		case r.Error == nil && p.claims(r.Pair.Dst):
			p.answered(r, false)
		case r.Error != nil && p.channel(n) != nil && p.claims(plain.Dst) && r.Error.Prohibited() && socketOf(r.Error.Quote).Port != session.Port:
			p.channel(n).onProhibited(r.Error, r.At)
		case r.Error != nil && p.channel(n) != nil && p.claims(plain.Dst):
			a.onError(p, plain, r)
			a.relayError(p, r)
		case r.Error != nil && p.claims(r.Pair.Dst):
			a.onError(p, r.Pair, r)
		}
	}
}

func (a *agent) onError(p *peer, pair choice.Pair, r probe.Result) {
	for _, c := range p.channels {
		// A hop limit that ran out is a traceroute's doing. A loop shows as silence.
		if c.touched = true; r.Error.MTU > 0 {
			c.chooser.TooBig(r.At, pair, r.Error.MTU)
		} else if !r.Error.Expired && (c == p.main() || c.chooser.InUse(r.At)) {
			c.chooser.Unreachable(r.At, pair, r.Error.Describe(r.From))
		}
	}
}

// relayError passes on the errors that programs need. They quote locators, so the
// kernel cannot match them to a socket.
func (a *agent) relayError(p *peer, r probe.Result) {
	if e := r.Error; e.MTU > 0 {
		a.afterwards(func() { a.device.Report(r.From, p.identity, ipv6.ICMPTypePacketTooBig, 0, uint32(e.MTU), e.Quote) })
	} else if e.Expired {
		a.device.Report(r.From, p.identity, ipv6.ICMPTypeTimeExceeded, e.Code, 0, e.Quote)
	}
}
