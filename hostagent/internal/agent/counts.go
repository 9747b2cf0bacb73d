package agent

import (
	"cmp"
	"slices"
	"time"

	"github.com/nira/nira/hostagent/internal/activity"
	"github.com/nira/nira/hostagent/internal/session"
	"github.com/nira/nira/hostagent/internal/steering"
	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/deadline"
	"github.com/nira/nira/internal/delivery"
)

// This file compares what each end has sent with what the other has had.

const (
	// One reading of the kernel's counts serves every channel. It is followed by a rest
	// of about twenty times its cost.
	leastRest, restPerFlow = 2 * time.Millisecond, 20 * time.Microsecond
	// perChannel stretches the period of a host with very many in use.
	perChannel = 2 * time.Millisecond
	// maxQueries of one channel may wait for a reading.
	maxQueries = 16
	// complaintTime is how long after the peer's complaint our own data cannot speak for a route.
	complaintTime = 10 * time.Second
)

// metering is a channel's part.
type metering struct {
	meter delivery.Meter
	tally activity.Tally
	// metered are the carriers that the meter is of, or nil while none works.
	metered      []choice.Pair
	meteredInUDP bool
	countAt      time.Time
	queries      []query // the peer's
	complainedAt time.Time
}

type query struct {
	delivery.Query
	pair choice.Pair
	at   time.Time
}

// followCarriers begins the count again when packets take another way.
func (c *channel) followCarriers() {
	if len(c.carriers) == 0 || !c.chooser.Works() {
		c.metered, c.countAt = nil, time.Time{}
	} else if !slices.Equal(c.metered, c.carriers) || c.meteredInUDP != c.tunnelled() {
		c.meter.Restart()
		c.metered, c.meteredInUDP, c.countAt = c.carriers, c.tunnelled(), c.meter.Deadline()
	}
}

func (c *channel) sent(now time.Time) {
	if c.metered != nil {
		c.meter.Sent(now)
		c.countAt = c.meter.Deadline()
	}
}

// count asks and answers what is due, and returns when to call it again.
func (a *agent) count() (next time.Time) {
	start, inUse := time.Now(), 0
	var sent, heard map[activity.Channel]delivery.Counts
	want := func(counts *map[activity.Channel]delivery.Counts, p *peer, c *channel) {
		if *counts == nil {
			*counts = map[activity.Channel]delivery.Counts{}
		}
		(*counts)[activity.Channel{Peer: p.identity, Mark: steering.ChannelMark(c.Number)}] = delivery.Counts{}
	}
	for _, p := range a.identities {
		for _, c := range p.channels {
			due := deadline.Due(c.countAt, start)
			switch {
			case (due || len(c.queries) > 0) && start.Before(a.countAgainAt):
				return a.countAgainAt
			case due:
				want(&sent, p, c)
			default:
				next = deadline.Earliest(next, c.countAt)
			}
			if len(c.queries) > 0 {
				want(&heard, p, c)
			}
			if c.chooser.InUse(start) {
				inUse++
			}
		}
	}
	if heard != nil {
		a.answer(heard)
	}
	if sent != nil {
		next = deadline.Earliest(next, a.ask(sent, max(delivery.Period, perChannel*time.Duration(inUse))))
	}
	if heard != nil || sent != nil {
		a.countAgainAt = start.Add(leastRest + restPerFlow*time.Duration(a.counts.Size()))
	}
	if muted := a.counts.Muted(start); !slices.Equal(muted, a.muted) {
		a.log.Warn("these peers have had too many flows to count, so their routes are judged by probes alone", "identities", muted)
		a.muted, a.stale, next = muted, true, start
	}
	return next
}

func (a *agent) answer(heard map[activity.Channel]delivery.Counts) {
	crowded, now := a.counts.Heard(time.Now(), heard), time.Now()
	for id, counts := range heard {
		p, c := a.channelOf(id.Peer, id.Mark)
		latest := slices.MaxFunc(c.queries, func(a, b query) int { return cmp.Compare(a.Serial, b.Serial) }).Serial
		for _, q := range c.queries {
			if q.Serial == latest { // two reports of one reading would show that nothing has come between them
				report := q.Answer(counts, now.Sub(q.at), crowded || a.counts.Missed(id.Peer, now))
				report.Refused = a.refusedOf(p, c, q.Flows)
				a.send(p, c, session.Report, delivery.Encode(report), q.pair)
			}
		}
		c.queries = nil
	}
}

func (a *agent) ask(sent map[activity.Channel]delivery.Counts, period time.Duration) (next time.Time) {
	a.counts.Sent(time.Now(), sent)
	for id, counts := range sent {
		p, c := a.channelOf(id.Peer, id.Mark)
		now := time.Now()
		c.tally.AddTo(now, counts)
		for _, q := range c.meter.Read(now, counts, c.chooser.RTT(), period) {
			if q.Detoured {
				a.detourMessage(p, c, session.Query, delivery.Encode(q))
			} else {
				a.send(p, c, session.Query, delivery.Encode(q), c.carriers...)
			}
		}
		c.countAt = c.meter.Deadline()
		next = deadline.Earliest(next, c.countAt)
	}
	return next
}

// detourMessage sends by other routes. Each gets its own copy,
// since the first to bring one may lose the reply.
func (a *agent) detourMessage(p *peer, c *channel, kind session.Kind, body []byte) {
	for _, pair := range c.chooser.Detours() {
		a.send(p, c, kind, body, pair)
	}
}

func (a *agent) onCounts(p *peer, c *channel, pair choice.Pair, m session.Message, arrival session.Arrival) {
	at := arrival.At
	if !c.tunnelled() { // or else packets wait in the same socket
		at = at.Add(-arrival.Waited)
	}
	switch m.Kind {
	case session.Query:
		if q, ok := delivery.DecodeQuery(m.Body); ok && p.proved[pair.Dst] {
			if c.queries = append(c.queries[max(0, len(c.queries)+1-maxQueries):], query{q, pair, at}); !q.Detoured {
				a.compare(c, pair, arrival.At)
				p.congested(c, pair, q.Queue, arrival.At)
			}
		}
	case session.Report:
		if r, ok := delivery.DecodeReport(m.Body); ok && c.metered != nil {
			a.onVerdict(p, c, c.meter.Take(at, r), arrival.At)
			c.countAt = c.meter.Deadline()
		}
	default:
		if position, ok := session.DecodePosition(m.Body); ok && c.Ours {
			c.chooser.Starved(arrival.At, choice.Pair{Src: position.Dst, Dst: position.Src}, "it passes probes, and loses the data that the peer sends")
			c.complainedAt, c.touched = arrival.At, true
		}
	}
}

// congested tells the channels of a queue that one of them keeps. Another that asks for low latency should flee it.
func (p *peer) congested(by *channel, pair choice.Pair, queue time.Duration, now time.Time) {
	for _, c := range p.channels {
		if queue > 0 && (c == by || !c.policy.Measures()) {
			c.chooser.Congested(now, pair, queue)
		}
	}
}

// onVerdict leaves a route, or has the opener do so.
func (a *agent) onVerdict(p *peer, c *channel, v delivery.Verdict, now time.Time) {
	for _, flow := range v.Refused {
		a.onRefused(p, c, flow, now)
	}
	for _, pair := range c.metered {
		switch p.congested(c, pair, c.meter.Queue(now), now); {
		case v.Starved != "" && c.Ours:
			c.chooser.Starved(now, pair, v.Starved)
			c.touched = true
		case v.Starved != "":
			complaint := session.Position{Src: pair.Src, Dst: pair.Dst}.Encode()
			a.send(p, c, session.Starved, complaint, pair)
			a.detourMessage(p, c, session.Starved, complaint)
			a.refusals.Do(func() {
				a.log.Info("asked the peer to leave its route", "name", p.name, "channel", c.Number, "reason", v.Starved)
			})
		case v.Delivered && now.Sub(c.complainedAt) > complaintTime:
			c.touched = c.chooser.Delivered(now, pair) || c.touched
		}
	}
	// TCP would take seconds to send enough SYNs for a verdict.
	if len(c.opening) > 0 && len(c.waiting) == 0 && c.meter.Doubtful() {
		c.resendOpening(now)
		c.touched = true
	}
}
