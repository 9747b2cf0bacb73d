package sim

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/deadline"
	"github.com/nira/nira/internal/delivery"
)

// Conduct is what a domain does with the packets that it should forward.
type Conduct int

// The conducts. All but the first are misconduct.
const (
	Honest Conduct = iota
	DropsEverything
	DropsAllButProbes
	DropsOnePort
	DropsLargePackets
	DropsAtRandom
	DelaysOnePort
	Conducts
)

const (
	// A host sends a call, and small packets beside it, at each tick.
	tick, linkDelay    = 10 * time.Millisecond, 5 * time.Millisecond
	callPort, callSize = 5004, 1200
	randomLoss         = 0.3
	// settled is how long traffic must stay on a route.
	settled = 10 * time.Second
)

// packet is all that a domain can see of one.
type packet struct {
	delivery.Flow
	size  uint64
	probe bool
}

// Search is a host that sends to a peer past domains that misbehave.
type Search struct {
	// Tries is how many routes have been used, and Since when the last was taken.
	Tries int
	Since time.Duration
	// OnHonest is the time spent on honest routes.
	OnHonest time.Duration

	clock       Clock[func()]
	chooser     choice.Chooser
	meter       delivery.Meter
	paths       map[choice.Pair]addressing.Path
	conduct     map[addressing.Domain]Conduct
	random      *rand.Rand
	active      choice.Pair
	metering    bool
	wakeAt      time.Time
	sent, heard delivery.Counts
}

// NewSearch starts the traffic.
func NewSearch(routes []choice.Route, conduct map[addressing.Domain]Conduct, random *rand.Rand) *Search {
	s := &Search{paths: map[choice.Pair]addressing.Path{}, conduct: conduct, random: random, sent: delivery.Counts{}, heard: delivery.Counts{}}
	for _, r := range routes {
		s.paths[r.Pair()] = r.Path
	}
	s.chooser.SetRoutes(routes)
	s.clock.Skip(time.Hour) // since a zero time means never
	s.chooser.Survey(s.now())
	s.step()
	s.clock.At(s.clock.now+tick, s.traffic)
	return s
}

func (s *Search) now() time.Time { return Instant(s.clock.now) }

// Elapsed returns the time since the start.
func (s *Search) Elapsed() time.Duration { return s.clock.now - time.Hour }

// IsHonest reports whether every domain of a route is.
func (s *Search) IsHonest(path addressing.Path) bool {
	return !slices.ContainsFunc(path, func(d addressing.Domain) bool { return s.conduct[d] != Honest })
}

// Settle runs until traffic has stayed on an honest route, and reports whether it did within a limit.
func (s *Search) Settle(limit time.Duration) bool {
	for s.Elapsed() < limit {
		if s.Run(time.Second); s.IsHonest(s.paths[s.active]) && s.Elapsed()-s.Since >= settled {
			return true
		}
	}
	return false
}

// Run runs for a time.
func (s *Search) Run(d time.Duration) {
	until := s.clock.now + d
	for events := s.clock.Next(until); events != nil; events = s.clock.Next(until) {
		for _, happen := range events {
			happen()
		}
		s.step()
	}
}

// carry calls a function when a packet arrives, if it does.
func (s *Search) carry(pair choice.Pair, p packet, arrive func()) {
	delay := linkDelay * time.Duration(len(s.paths[pair])-1)
	for _, d := range s.paths[pair] {
		switch conduct := s.conduct[d]; {
		case conduct == DropsEverything, conduct == DropsAllButProbes && !p.probe, conduct == DropsOnePort && p.To == callPort,
			conduct == DropsLargePackets && p.size >= callSize, conduct == DropsAtRandom && s.random.Float64() < randomLoss:
			return
		case conduct == DelaysOnePort && p.To == callPort:
			delay += time.Second
		}
	}
	s.clock.At(s.clock.now+delay, arrive)
}

func (s *Search) roundTrip(pair choice.Pair, p packet, there, back func()) {
	s.carry(pair, p, func() { there(); s.carry(pair, p, back) })
}

func (s *Search) traffic() {
	call := packet{Flow: delivery.Flow{Protocol: delivery.UDP, From: 40000, To: callPort}, size: callSize}
	other := packet{Flow: delivery.Flow{Protocol: delivery.UDP, From: 40001, To: 443}, size: 100}
	pair := s.active
	for _, p := range []packet{call, other, other, other} {
		one := delivery.Count{Packets: 1, Bytes: p.size}
		s.sent[p.Flow] = s.sent[p.Flow].Plus(one)
		s.roundTrip(pair, p, func() { s.heard[p.Flow] = s.heard[p.Flow].Plus(one) }, func() { s.chooser.Heard(s.now()) })
	}
	s.chooser.Sent(s.now())
	if s.meter.Sent(s.now()); s.IsHonest(s.paths[pair]) {
		s.OnHonest += tick
	}
	s.clock.At(s.clock.now+tick, s.traffic)
}

// step does as the agent does after each event.
func (s *Search) step() {
	now := s.now()
	out := s.chooser.Step(now)
	for _, pair := range out.Probes {
		s.roundTrip(pair, packet{probe: true}, func() {}, func() { s.chooser.Answered(s.now(), pair, now) })
	}
	if out.Switch != nil {
		s.active, s.Tries, s.Since = out.Switch.To.Pair(), s.Tries+1, s.Elapsed()
	}
	if out.Switch != nil || !s.metering {
		s.meter.Restart()
	}
	next := out.Deadline
	if s.metering = s.chooser.Works(); s.metering {
		if deadline.Due(s.meter.Deadline(), now) {
			for _, q := range s.meter.Read(now, s.sent, s.chooser.RTT(), delivery.Period) {
				s.ask(q)
			}
		}
		next = deadline.Earliest(next, s.meter.Deadline())
	}
	if next.After(now) && !next.Equal(s.wakeAt) {
		s.wakeAt = next
		s.clock.At(Since(next), func() {})
	}
}

func (s *Search) ask(q delivery.Query) {
	pairs := []choice.Pair{s.active}
	if q.Detoured {
		pairs = s.chooser.Detours()
	}
	for _, pair := range pairs {
		var report delivery.Report
		s.roundTrip(pair, packet{}, func() { report = q.Answer(s.heard, 0, false) }, func() {
			if v := s.meter.Take(s.now(), report); v.Starved != "" {
				s.chooser.Starved(s.now(), s.active, v.Starved)
			} else if v.Delivered {
				s.chooser.Delivered(s.now(), s.active)
			}
		})
	}
}
