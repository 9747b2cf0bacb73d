package sim

import (
	"net/netip"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/choice"
)

// Fate is what a route does with a packet.
type Fate int

// The fates. A router's report comes from halfway along the route.
const (
	Delivered Fate = iota
	Reported
	Lost
)

// Routes is how many two hosts with two providers each have.
const Routes = 4

// giveUp bounds a connection for which no route works.
const giveUp = time.Minute

// connection is a host's route chooser, and the packets that it has in flight.
type connection struct {
	Clock[func()]
	chooser choice.Chooser
	rtt     time.Duration
	fates   map[choice.Pair]Fate
	wakeAt  time.Time

	ready    func() bool // nil once the SYN has gone
	answered time.Duration
}

// Connect returns how long the agent's route chooser takes to have a SYN answered,
// given the fate of each route in its order of preference. All of them worked when
// they were last used. With check, a probe goes first, as when a name is resolved.
func Connect(fates [Routes]Fate, rtt time.Duration, check bool) (time.Duration, bool) {
	c := &connection{rtt: rtt, fates: map[choice.Pair]Fate{}}
	routes := choice.Combine(multihomed("Bob", 1), multihomed("Alice", 3), nil)
	c.chooser.SetRoutes(routes)
	c.chooser.Survey(Instant(c.now))
	c.run(giveUp)

	start := c.now
	for i, r := range routes {
		c.fates[r.Pair()] = fates[i]
	}
	if c.ready = func() bool { return !check || c.chooser.Ready(Instant(c.now), Instant(start)) }; check {
		c.chooser.Check(Instant(start))
	}
	c.run(start + giveUp)
	return c.answered - start, c.answered > 0
}

func multihomed(name addressing.Domain, firstRoot byte) (ends []choice.End) {
	for root := firstRoot; root < firstRoot+2; root++ {
		addr := netip.AddrFrom16([16]byte{0x3f, 0xff, 0, root, 1})
		path := addressing.Path{addressing.Domain([]byte{'B', '0' + root}), name}
		ends = append(ends, choice.End{Addr: addr, Segment: addressing.Segment{Prefix: netip.PrefixFrom(addr, 40), Path: path}})
	}
	return ends
}

func (c *connection) run(until time.Duration) {
	c.step()
	for events := c.Next(until); events != nil && c.answered == 0; events = c.Next(until) {
		for _, arrive := range events {
			arrive()
		}
		c.step()
	}
	c.now = until
}

// step does as the agent does: it sends the probes, and the SYN again after a switch.
func (c *connection) step() {
	now := Instant(c.now)
	out := c.chooser.Step(now)
	for _, pair := range out.Probes {
		c.send(pair, func() { c.chooser.Answered(Instant(c.now), pair, now) })
	}
	if c.ready != nil && c.ready() || c.ready == nil && len(c.fates) > 0 && out.Switch != nil {
		route, _ := c.chooser.Active()
		c.ready = nil
		c.send(route.Pair(), func() { c.answered = c.now })
		if c.chooser.Sent(now) {
			c.At(c.now, func() {})
		}
	}
	if !out.Deadline.IsZero() && !out.Deadline.Equal(c.wakeAt) {
		c.wakeAt = out.Deadline
		c.At(Since(out.Deadline), func() {})
	}
}

func (c *connection) send(pair choice.Pair, answered func()) {
	switch c.fates[pair] {
	case Delivered:
		c.At(c.now+c.rtt, answered)
	case Reported:
		c.At(c.now+c.rtt/2, func() { c.chooser.Unreachable(Instant(c.now), pair, "a link is down") })
	}
}
