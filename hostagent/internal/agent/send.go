package agent

import (
	"time"

	"github.com/nira/nira/hostagent/internal/session"
	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/probe"
)

// minMTU is IPv6's. Control messages keep within it, unless they must look like packets.
const minMTU = 1280

// querySize is too large for a protected tunnel to take a query for a probe, and send it ahead of the data.
const querySize = 300

// send sends a message on a channel, by some plain pairs.
func (a *agent) send(p *peer, c *channel, kind session.Kind, body []byte, pairs ...choice.Pair) {
	locators := make([]choice.Pair, len(pairs))
	for i, pair := range pairs {
		locators[i] = c.Number.Pair(pair)
	}
	a.sendOn(p, c, kind, body, locators...)
}

func (a *agent) sendOn(p *peer, c *channel, kind session.Kind, body []byte, locators ...choice.Pair) {
	shape, k := session.Shape{MTU: minMTU, Padded: c.policy.Sealed()}, p.sendKeys
	if kind == session.Packet || shape.Padded {
		shape.MTU = max(minMTU, min(c.mtu, a.mtu))
	} else if kind == session.Query && len(body)+session.Overhead < querySize {
		shape = session.Shape{MTU: querySize, Padded: true}
	}
	// The peer is sure to have the keys that it has just used. But other keys than those
	// of our packets would mark an answer out, so they serve only while ours may be old.
	if kind == session.Answer && (!c.policy.Sealed() || p.dialling || k == nil) {
		k = p.heardKeys
	}
	if k != nil && c.Number != 0 {
		a.port.Send(k, shape, session.Message{Kind: kind, Channel: c.Number, Body: body}, locators...)
	}
}

// sendProbe sends a token, which is a ping's if it has a tag.
func (a *agent) sendProbe(p *peer, c *channel, kind session.Kind, pair choice.Pair, tag probe.Tag, now time.Time) {
	a.send(p, c, kind, a.prober.Token(now, pair, tag), pair)
}

// sealing reports whether a channel's probes are sealed, so that no others speak for its routes.
func (p *peer) sealing(c *channel) bool { return c.policy.Sealed() && c.Agreed && p.sendKeys != nil }
