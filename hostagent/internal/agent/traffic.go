package agent

import (
	"bytes"
	"slices"
	"time"

	"golang.org/x/net/ipv6"

	"github.com/nira/nira/hostagent/internal/packets"
	"github.com/nira/nira/hostagent/internal/session"
	"github.com/nira/nira/hostagent/internal/steering"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/icmp6"
)

// This file is the packets that reach the agent: those that have no channel or
// no route yet, and those of channels that go in UDP.

const (
	// A channel holds so many packets for so long, while it gets a route.
	maxHeld, holdTime = 256, 3 * time.Second
	// maxOpening SYNs are kept for a second, after which TCP resends them itself.
	maxOpening, openingTime = 32, time.Second
)

type heldPacket struct {
	data []byte
	at   time.Time
}

func hold(list []heldPacket, limit int, data []byte, at time.Time) []heldPacket {
	return append(list[max(0, len(list)+1-limit):], heldPacket{data, at})
}

func (a *agent) onPacket(now time.Time, packet []byte, mark uint32) {
	p, c := a.channelOf(packets.Destination(packet), mark)
	if id, ok := steering.ClassOf(mark); ok {
		class := a.classKey(id)
		if p = a.identities[packets.Destination(packet)]; p == nil {
			a.refuse(packet, icmp6.CodeNoRoute)
		} else if class != "" || id == 0 {
			c = a.channelFor(p, class, serviceOf(p, packet))
			a.open(p, c, now)
		}
	}
	switch {
	case c == nil:
	case c.Number == 0:
		a.refusals.Do(func() {
			a.log.Warn("a connection needs one channel more than the limit", "name", p.name, "limit", session.MaxChannels)
		})
		a.refuse(packet, icmp6.CodeNoRoute)
	case c.tunnelled() && len(c.carriers) > 0 && len(c.waiting) == 0:
		if c.moved = true; p.far.Ordinary {
			a.knockFor(c, packet, now)
		}
		c.trial.notice(packet)
		c.tally.Add(now, packet)
		a.send(p, c, session.Packet, packets.Strip(packet), c.carriers...)
	default:
		if len(c.carriers) == 0 && len(c.waiting) == 0 {
			c.chooser.Check(now)
		}
		c.waiting, c.touched = hold(c.waiting, maxHeld, packet, now), true
	}
}

// serviceOf returns the port that a packet is for, if the peer has a rule for that.
func serviceOf(p *peer, packet []byte) session.Socket {
	if socket := socketOf(packet); socket.Port != 0 && !ruleOf(p.far.Services, socket).IsZero() {
		return socket
	}
	return session.Socket{}
}

// release sends the packets that were waiting, once the kernel has their route.
// If a rule leaves none, it refuses them, and says which.
func (a *agent) release(p *peer, c *channel, now time.Time) {
	c.waiting = slices.DeleteFunc(c.waiting, func(held heldPacket) bool { return now.Sub(held.at) > holdTime })
	_, allowed := c.chooser.Active()
	// The peer's tags and costs, which a rule may need, come with its agreement.
	forbidden := !allowed && len(p.routes) > 0 && c.Agreed
	if len(c.carriers) == 0 && !forbidden || !a.steered {
		return
	}
	problem := ""
	if forbidden {
		problem = a.problem(p, c).Error()
	}
	if problem != c.problem && forbidden {
		a.log.Warn("a program's packets are dropped", "reason", problem)
		a.api.Publish(api.Event{Type: "blocked", Name: string(p.name), Profile: c.profile(), Reason: problem})
	}
	c.problem = problem
	for _, held := range c.waiting {
		switch {
		case forbidden:
			a.refuse(held.data, icmp6.CodeProhibited)
		case c.Ours && c.Service != serviceOf(p, held.data) && c.Service.Port == 0: // we have only now heard of the service
			go a.loop.Post(func() { a.onPacket(now, held.data, a.classes[c.Class].id.Mark()) })
		default:
			a.device.Resend(held.data, steering.ChannelMark(c.Number))
		}
	}
	c.waiting = nil
}

// refuse tells a program at once that its packet cannot go.
func (a *agent) refuse(packet []byte, code int) {
	if parsed, _ := icmp6.ParsePacket(packet); parsed.DeservesError() {
		a.device.Report(parsed.Dst, parsed.Dst, ipv6.ICMPTypeDestinationUnreachable, code, 0, packet)
	}
}

func (a *agent) onOpening(now time.Time, syn []byte, mark uint32) {
	_, c := a.channelOf(packets.Destination(syn), mark)
	if c != nil && len(c.carriers) > 0 && !slices.ContainsFunc(c.opening, func(held heldPacket) bool { return bytes.Equal(held.data, syn) }) {
		c.opening = hold(c.opening, maxOpening, syn, now)
	}
}

// resendOpening repeats the SYNs that may have been lost with the old route. One
// that was not is harmless twice.
func (c *channel) resendOpening(now time.Time) {
	for _, syn := range c.opening {
		if now.Sub(syn.at) < openingTime {
			c.waiting = append(c.waiting, syn)
		}
	}
}
