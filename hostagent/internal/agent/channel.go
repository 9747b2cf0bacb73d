package agent

import (
	"slices"
	"time"

	"github.com/nira/nira/hostagent/internal/activity"
	"github.com/nira/nira/hostagent/internal/session"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/deadline"
	"github.com/nira/nira/internal/probe"
	"github.com/nira/nira/tipp"
)

// channelSpec is what defines a channel, and is stored.
type channelSpec struct {
	// Number is 0 until the channel is opened.
	Number session.Number `json:"number"`
	// Ours means that we opened it, and so choose its route. The peer follows.
	Ours bool `json:"ours,omitempty"`
	// Class is the key of the class that ours is for.
	Class   string         `json:"class,omitempty"`
	Rule    choice.Rule    `json:"rule,omitzero"`
	Service session.Socket `json:"service,omitzero"`
	// Agreed means that the peer knows of it.
	Agreed bool `json:"agreed,omitempty"`
}

// channel is the traffic with one peer under one rule, and its route.
type channel struct {
	channelSpec
	chooser  choice.Chooser
	policy   choice.Policy
	touched  bool // the chooser is due a Step
	deadline time.Time

	// carriers are the pairs that packets take. There are none until the peer has
	// agreed, and has proved its address.
	carriers []choice.Pair
	mtu      int
	stranded bool   // every route has failed, as last published
	problem  string // why no route is allowed, as last logged

	passage
	metering

	announced choice.Pair
	// dissent is when the peer was seen on another route than ours, or zero.
	dissent time.Time
	ackAt   time.Time
	closeAt time.Time // set once its class has gone

	waiting, opening []heldPacket // for a route; and recent SYNs
	prohibited       []heldPacket // as a border's errors quote them
}

func newChannel(spec channelSpec, memory choice.Memory) *channel {
	c := &channel{channelSpec: spec, touched: true}
	c.chooser.Lag = activity.Period
	c.chooser.Recall(memory)
	return c
}

// tunnelled reports whether packets go through the agent, and not the rewrite.
func (c *channel) tunnelled() bool { return c.tunnelledByRule() || c.wrapped }

func (c *channel) tunnelledByRule() bool { return c.policy.Redundant() || c.policy.Sealed() }

func (a *agent) addChannel(p *peer, spec channelSpec) *channel {
	c := newChannel(spec, p.main().chooser.Memory())
	p.channels = append(p.channels, c)
	a.applyRules(p)
	c.chooser.SetRoutes(p.routes)
	a.relocated = a.relocated || spec.Number != 0
	return c
}

// channelFor returns our channel for a class and a service. It need not be open.
func (a *agent) channelFor(p *peer, class string, service session.Socket) *channel {
	if i := slices.IndexFunc(p.channels, func(c *channel) bool { return c.Ours && c.Class == class && c.Service == service }); i >= 0 {
		return p.channels[i]
	}
	return a.addChannel(p, channelSpec{Ours: true, Class: class, Service: service})
}

// open gives one of our channels a number, if one is free, so that the peer is
// told of it. The main one always has the first.
func (a *agent) open(p *peer, c *channel, now time.Time) {
	if c.Number != 0 || !p.hasAgent() || a.isSelf(p) {
		return
	}
	first := session.FirstNumber(a.identity, p.identity)
	number := first
	for tried := 0; c != p.main() && (number == first || p.channel(number) != nil); tried++ {
		// Counting on leaves a number unused for long, since old connections have it as their mark.
		p.lastOpened = p.lastOpened%(session.MaxChannels-1) + 1
		number = first + 2*p.lastOpened
		if holder := p.channel(number); tried >= session.MaxChannels && holder != nil && !holder.closeAt.IsZero() {
			a.closeChannel(p, holder)
		} else if tried >= 2*session.MaxChannels {
			return
		}
	}
	c.Number, p.review, p.usedAt, p.stranger, a.relocated = number, true, now, false, true
}

func (a *agent) closeChannel(p *peer, c *channel) {
	p.review, a.stale = p.review || c.Ours && c.Number != 0, true
	c.passage, c.metering = passage{}, metering{}
	if c.Number, c.Agreed, c.carriers, c.waiting = 0, false, nil, nil; c != p.main() {
		p.channels = slices.DeleteFunc(slices.Clone(p.channels), func(other *channel) bool { return other == c })
	}
	p.save(time.Now())
}

// tend does what is due on a channel, and returns when something next is.
func (a *agent) tend(p *peer, c *channel, now time.Time) time.Time {
	if deadline.Due(c.closeAt, now) {
		a.closeChannel(p, c)
		return now
	}
	if c.touched || deadline.Due(c.deadline, now) {
		a.step(p, c, now)
	}
	if deadline.Due(c.ackAt, now) {
		if c.ackAt = (time.Time{}); len(c.carriers) > 0 {
			a.send(p, c, session.Ack, nil, c.carriers...)
		}
	}
	return deadline.Earliest(c.deadline, c.ackAt, c.closeAt, a.tryFresh(p, c, now))
}

func (a *agent) step(p *peer, c *channel, now time.Time) {
	out := c.chooser.Step(now)
	c.touched, c.deadline = false, out.Deadline
	mtu := c.chooser.MTU(now)
	if c.policy.Sealed() { // probes go on every route
		mtu = c.chooser.Narrowest(now)
	}
	resized := mtu != c.mtu
	c.mtu = mtu
	a.probe(p, c, out, now)
	a.announce(p, c)

	carriers := p.carriersFor(c)
	a.choosePassage(p, c, carriers)
	if !slices.Equal(carriers, c.carriers) || resized {
		c.carriers, a.stale = carriers, a.stale || c.Number != 0
		p.save(now)
		c.resendOpening(now)
	}
	if c.followCarriers(); c == p.main() {
		pins := c.chooser.Sources()
		if a.dormant(p, now) || a.machine != nil && !c.chooser.Works() { // the system may know better, as with a VPN
			pins = nil
		}
		if !slices.Equal(pins, p.pins) {
			p.pins, a.stale = pins, true
		}
	}
	if len(c.waiting) > 0 {
		a.afterwards(func() { a.release(p, c, now) })
	}
	// When nothing answers, the peer may have lost our keys, or moved.
	if c.Agreed && !p.dialling && c.chooser.InUse(now) && c.chooser.Stranded() {
		p.redial, p.review = true, true
	}
	if out.Switch != nil {
		a.reportSwitch(p, c, out.Switch, now)
	}
	a.reportReach(p, c)
}

// carriersFor returns the pairs that packets are to take. The peer enforces a lifted rule until
// it is told, and its drops would be blamed on the route. So packets keep their way meanwhile, or wait.
func (p *peer) carriersFor(c *channel) (carriers []choice.Pair) {
	told := p.toldPolicy(c)
	if !c.Agreed || told.Sealed() && !c.policy.Sealed() {
		return nil
	}
	for _, route := range c.chooser.Carriers() {
		if told.Forbids(route) != "" {
			carriers = slices.Clone(c.carriers)
			break
		}
		carriers = append(carriers, route.Pair())
	}
	return slices.DeleteFunc(carriers, func(pair choice.Pair) bool { return !p.proved[pair.Dst] || !c.chooser.Allows(pair) })
}

// reportReach tells when the last route fails, and when one works again.
func (a *agent) reportReach(p *peer, c *channel) {
	event := api.Event{Type: "reach", Name: string(p.name), Profile: c.profile()}
	if !c.stranded && c.chooser.Stranded() {
		event.State, event.Reason = string(tipp.Down), "every route has failed"
	} else if route, _ := c.chooser.Active(); c.stranded && c.chooser.Works() {
		event.State, event.Path = string(tipp.Up), route.Path
	} else {
		return
	}
	c.stranded = !c.stranded
	a.afterwards(func() { a.api.Publish(event) })
}

// probe asks the peer's agent, on the locators themselves. Plain echoes serve
// where there is no agent to ask, and for a person who wants the network's state.
func (a *agent) probe(p *peer, c *channel, out choice.Output, now time.Time) {
	if len(out.Probes) == 0 {
		return
	}
	agent, kind := c.Agreed && p.sendKeys != nil, session.Probe
	if out.Doubt {
		kind = session.Doubt
	}
	echo := !p.sealing(c) && (!agent || p.failure != nil || now.Before(p.echoUntil))
	for _, pair := range out.Probes {
		if agent {
			a.sendProbe(p, c, kind, pair, probe.Tag{}, now)
		}
		if echo {
			a.prober.Send(now, pair, probe.Tag{}, 0)
		}
	}
	a.probes.Add(float64(len(out.Probes)))
}

// announce tells the peer of our route, once that is known to work.
func (a *agent) announce(p *peer, c *channel) {
	route, _ := c.chooser.Active()
	if !c.Agreed || p.sendKeys == nil || !c.chooser.Works() {
		return
	}
	// The peer has left our route, and yet it has passed its trial.
	if !c.dissent.IsZero() && c.chooser.Surveyed(c.dissent) {
		c.dissent, c.announced = time.Time{}, choice.Pair{}
	}
	if pair := route.Pair(); pair != c.announced {
		c.announced, a.serial = pair, a.serial+1
		position := session.Position{Serial: a.serial, Src: pair.Src, Dst: pair.Dst, Down: a.down}.Encode()
		// A Move may be lost, so an exchange follows any news of links in it.
		if !slices.Equal(a.down, p.told.Down) {
			p.redial, p.review = true, true
		}
		send := func() {
			for range 2 {
				a.send(p, c, session.Move, position, pair)
			}
		}
		// The opener's word is urgent. The follower's says that it has moved.
		if c.Ours {
			send()
		} else {
			a.afterwards(send)
		}
	}
}

func (a *agent) reportSwitch(p *peer, c *channel, change *choice.Switch, now time.Time) {
	for _, d := range a.diagnoses {
		if d.channel == c {
			d.Switched(now, change)
		}
	}
	if change.Cause == "" {
		return
	}
	p.save(now)
	event := api.Event{Type: "route", Name: string(p.name), Profile: c.profile(), Path: change.To.Path, Cause: string(change.Cause), Reason: change.Reason}
	a.afterwards(func() {
		a.log.Info("route changed", "name", p.name, "channel", c.Number, "route", change.To.Path.Join(" "), "cause", change.Cause, "reason", change.Reason)
		a.api.Publish(event)
	})
}
