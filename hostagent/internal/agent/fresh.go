package agent

import (
	"net/netip"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nira/nira/hostagent/internal/packets"
	"github.com/nira/nira/hostagent/internal/session"
	"github.com/nira/nira/hostagent/internal/steering"
	"github.com/nira/nira/internal/choice"
)

// This file takes a channel that has moved out of UDP. Most firewalls take up a connection midway, if its
// packet comes from inside and they have no memory of it. So the opener takes a locator that the route has not
// seen, and knocks from it on each connection's own ports. The peer returns each knock. Once all
// are back, the connections are known to pass both ways, and the kernel carries them again.

const (
	// A trial starts so long after a move, and is repeated as often, quickTrials times. Then it is once a keepalive.
	trialPause, quickTrials = 200 * time.Millisecond, 4
	// A channel with more flows stays in UDP. The kernel tells of 200 knocks at once.
	maxTrialFlows = 128
)

// freshPair is the locators of a channel's latest trial, ours first. The opener's is fresh.
type freshPair struct {
	Src   netip.Addr `json:"src"`
	Dst   netip.Addr `json:"dst"`
	InUse bool       `json:"in_use,omitempty"`
}

func (f freshPair) locators() choice.Pair { return choice.Pair{Src: f.Src, Dst: f.Dst} }

func (f freshPair) route() choice.Pair {
	pair, _ := session.Plain(f.locators())
	return pair
}

// freshTrial is the opener's attempts during one stay on a route.
type freshTrial struct {
	route choice.Pair
	tries int
	at    time.Time
	// awaited has the connections whose knocks are not yet back. It is nil between attempts.
	awaited map[packets.Flow]bool
	listing *bool // stands for the question to conntrack that is out
}

// notice gives up an attempt that would miss a new connection, whose start no firewall has seen.
func (t *freshTrial) notice(packet []byte) {
	if (t.awaited != nil || t.listing != nil) && packets.OpeningSYN(packet) {
		t.awaited, t.listing = nil, nil
	}
}

// tryFresh starts an attempt if one is due, and returns when the next is.
func (a *agent) tryFresh(p *peer, c *channel, now time.Time) time.Time {
	t := &c.trial
	if !c.Ours || !c.wrapped || c.tunnelledByRule() || len(c.carriers) == 0 || !p.reached[c.carriers[0].Dst] {
		*t = freshTrial{}
	} else if t.route != c.carriers[0] {
		*t = freshTrial{route: c.carriers[0], at: now.Add(trialPause)}
	}
	if t.at.IsZero() || now.Before(t.at) {
		return t.at
	}
	if t.tries == 0 {
		c.fresh, a.stale = freshPair{Src: a.nextFresh(c.Number).Locator(t.route.Src), Dst: c.Number.Locator(t.route.Dst)}, true
	}
	if t.tries, t.at = t.tries+1, now.Add(a.config.Keepalive); t.tries < quickTrials {
		t.at = now.Add(trialPause)
	}
	a.afterwards(func() { a.tellFresh(p, c) })
	return t.at
}

// nextFresh counts on from where the last run of the agent is unlikely to have been. A locator
// names its channel, so it skips those that channels of another number have.
func (a *agent) nextFresh(n session.Number) session.Number {
	taken := map[session.Number]bool{}
	for _, p := range a.peers {
		for _, c := range p.channels {
			if c.Ours && c.Number != n && c.fresh.Src.IsValid() {
				taken[session.NumberOf(c.fresh.Src)] = true
			}
		}
	}
	for range session.FirstFresh {
		a.lastFresh++
		if next := (a.lastFresh + session.Number(a.boot)) | session.FirstFresh; !taken[next] {
			return next
		}
	}
	return 0
}

func (a *agent) tellFresh(p *peer, c *channel) {
	if f := c.fresh; f.Src.IsValid() {
		body := []byte{byte(max(session.NumberOf(f.Src), session.NumberOf(f.Dst))), 0}
		if f.InUse {
			body[1] = 1
		}
		a.sendOn(p, c, session.Fresh, body, f.locators())
	}
}

// onFresh has the follower do as it is told, and answer. That answer proves the locator to the opener.
func (a *agent) onFresh(p *peer, c *channel, locators choice.Pair, body []byte) {
	if len(body) != 2 {
		return
	}
	told := freshPair{locators.Src, locators.Dst, body[1] == 1}
	if c.Ours && told == c.fresh && c.trial.tries > 0 && c.trial.listing == nil {
		a.listFlows(p, c)
	} else if n := session.Number(body[0]); !c.Ours && n >= session.FirstFresh && n == session.NumberOf(locators.Dst) {
		if told != c.fresh {
			c.fresh = told
			a.useFresh(p, c, told.InUse)
		}
		a.afterwards(func() { a.tellFresh(p, c) })
	}
}

func (a *agent) listFlows(p *peer, c *channel) {
	asked, identity, mark := new(bool), p.identity, steering.ChannelMark(c.Number)
	c.trial.listing = asked
	go func() {
		flows, err := packets.Flows(identity, mark)
		a.loop.Post(func() {
			if c.trial.listing != asked {
				return
			} else if c.trial.listing = nil; err != nil {
				a.refusals.Do(func() { a.log.Warn("a channel stays in UDP", "name", p.name, "error", err) })
			} else if len(flows) <= maxTrialFlows {
				a.knockOnFlows(p, c, flows)
			}
		})
	}()
}

// knockOnFlows awaits no knock of UDP. Those only open the pinholes, and probes show that UDP passes.
func (a *agent) knockOnFlows(p *peer, c *channel, flows []packets.Flow) {
	c.trial.awaited = map[packets.Flow]bool{}
	for _, f := range flows {
		if a.device.KnockOn(f, c.fresh.locators(), steering.Exempt); f.Protocol == unix.IPPROTO_TCP {
			c.trial.awaited[f] = true
		}
	}
	a.endTrial(p, c)
}

func (a *agent) onFreshKnock(p *peer, c *channel, f packets.Flow) {
	if c.Ours {
		delete(c.trial.awaited, f)
		a.endTrial(p, c)
	} else if !c.fresh.InUse {
		a.device.KnockOn(f, c.fresh.locators(), steering.Exempt)
	}
}

// endTrial takes the fresh locator if no knock is missing.
func (a *agent) endTrial(p *peer, c *channel) {
	if c.trial.awaited != nil && len(c.trial.awaited) == 0 {
		c.trial, c.wrapped = freshTrial{}, false // at once, or a SYN could yet go in UDP
		a.useFresh(p, c, true)
		a.tellFresh(p, c)
	}
}

func (a *agent) useFresh(p *peer, c *channel, use bool) {
	c.fresh.InUse, c.touched, a.stale = use, true, true
	p.save(time.Now())
}
