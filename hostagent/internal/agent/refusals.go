package agent

import (
	"encoding/binary"
	"fmt"
	"maps"
	"slices"
	"time"

	"golang.org/x/net/ipv6"

	"github.com/nira/nira/hostagent/internal/session"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/delivery"
	"github.com/nira/nira/internal/exposure"
	"github.com/nira/nira/internal/icmp6"
)

// This file tells a refusal from a route's failure. Any domain could drop a flow and call it
// refused, so only the peer's own report counts.

const (
	// A refusal is shown for refusalTime, and is news once in that time. So many are kept of one peer.
	refusalTime, maxRefusals = time.Minute, 16
)

// refusedOf marks the flows that our rules do not admit. Those on our own channels are replies.
func (a *agent) refusedOf(p *peer, c *channel, flows []delivery.Flow) (bits uint64) {
	if a.exposing.Filter == nil {
		return 0
	}
	for i, f := range flows {
		m := a.exposing.Table.Find(f.Protocol, f.To)
		if m.Scope == nil || c.Ours && !a.judgedAsNew(c, f) || a.exposing.Reaches(m.Scope, a.accessOf(p).Proved...) {
			continue
		}
		if bits |= 1 << i; c.Ours {
			a.refusals.Do(func() {
				a.log.Warn("the borders drop replies to a fixed port; expose it to the peer", "name", p.name, "port", exposure.Port(f.Protocol, f.To))
			})
		}
	}
	return bits
}

// judgedAsNew reports whether a border sees a flow's replies, and cannot tell them from first packets.
func (a *agent) judgedAsNew(c *channel, f delivery.Flow) bool {
	route, _ := c.chooser.Active()
	seen := a.machine == nil && !c.tunnelled() && len(route.Path) > 1 && route.Transit == ""
	return seen && f.Protocol == exposure.UDP && !a.exposing.Ephemeral.Has(f.Protocol, f.To)
}

// onProhibited keeps a border's error for the program, and has the peer asked.
func (c *channel) onProhibited(e *icmp6.Error, now time.Time) {
	if c.prohibited = hold(c.prohibited, maxOpening, e.Quote, now); c.metered != nil {
		c.meter.Hasten()
		c.countAt = c.meter.Deadline()
	}
}

func socketOf(packet []byte) session.Socket {
	if parsed, _ := icmp6.ParsePacket(packet); len(parsed.Payload) >= 4 {
		return session.Socket{Protocol: parsed.Protocol, Port: binary.BigEndian.Uint16(parsed.Payload[2:])}
	}
	return session.Socket{}
}

// onRefused tells the programs, and the user.
func (a *agent) onRefused(p *peer, c *channel, f delivery.Flow, now time.Time) {
	socket := session.Socket{Protocol: f.Protocol, Port: f.To}
	report := func(held heldPacket) bool {
		if socketOf(held.data) == socket && now.Sub(held.at) < holdTime {
			a.device.Report(p.identity, p.identity, ipv6.ICMPTypeDestinationUnreachable, icmp6.CodeProhibited, 0, held.data)
		}
		return socketOf(held.data) == socket
	}
	c.opening, c.prohibited = slices.DeleteFunc(c.opening, report), slices.DeleteFunc(c.prohibited, report)

	maps.DeleteFunc(p.refused, func(_ exposure.Ports, at time.Time) bool { return now.Sub(at) > refusalTime })
	if port := exposure.Port(f.Protocol, f.To); p.refused[port].IsZero() && len(p.refused) < maxRefusals {
		p.refused[port] = now
		reason := fmt.Sprintf("%s does not expose %s to this host; its owner can, with \"nira expose\"", p.name, port)
		a.log.Warn("the peer has refused a connection", "name", p.name, "port", port)
		a.api.Publish(api.Event{Type: "refused", Name: string(p.name), Profile: c.profile(), Reason: reason})
	}
}

// refusals returns the ports that it has lately refused.
func (p *peer) refusals() (ports []exposure.Ports) {
	for port, at := range p.refused {
		if time.Since(at) <= refusalTime {
			ports = append(ports, port)
		}
	}
	slices.SortFunc(ports, exposure.Ports.Compare)
	return ports
}
