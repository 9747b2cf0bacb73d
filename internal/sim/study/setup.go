package study

import (
	"maps"
	"slices"
	"time"

	"github.com/nira/nira/internal/race"
	"github.com/nira/nira/internal/sim"
)

// This file is the paper's section V-C, with the parameters of its Figure 12. Each
// combination of failures is run once and weighed, so the tail is exact.

const (
	failureRate  = 0.01
	cacheHitRate = 0.8
	nameLevels   = 3
	roundTrip    = 100 * time.Millisecond
	paperTimeout = 3 * time.Second
)

// SetUp is the time from a connection's name lookup to the answer to its SYN.
type SetUp struct {
	// Rule is "paper", which tries one route at a time; "nira"; or "nira-resolver",
	// in which a probe goes before the SYN.
	Rule string `json:"rule"`
	// Reported is the share of failures that a router reports.
	Reported float64 `json:"reported"`
	// These are the shares that take no more than one round trip, and three.
	WithinOne   float64 `json:"within_1_rtt"`
	WithinThree float64 `json:"within_3_rtt"`
	P99         float64 `json:"p99_ms"`
	P999        float64 `json:"p999_ms"`
	P9999       float64 `json:"p9999_ms"`
	chances     chances
}

// chances is a distribution of times.
type chances []chance

type chance struct {
	time  time.Duration
	share float64
}

func setUp() (all []SetUp) {
	for _, rule := range []string{"paper", "nira", "nira-resolver"} {
		for _, reported := range []float64{0.9, 0.5, 0.1} {
			query := exchange(reported, inTurn(paperTimeout))
			opening := query
			if rule != "paper" {
				query = exchange(reported, inTurn(race.Stagger(roundTrip)))
				opening = exchange(reported, func(fates [sim.Routes]sim.Fate) (time.Duration, bool) {
					return sim.Connect(fates, roundTrip, rule == "nira-resolver")
				})
			}
			c := lookup(query, nameLevels).then(opening)
			all = append(all, SetUp{rule, reported, c.within(roundTrip), c.within(3 * roundTrip), c.quantile(0.99), c.quantile(0.999), c.quantile(0.9999), c})
		}
	}
	return all
}

// inTurn tries the next route after a report or a timeout, as the paper assumes.
func inTurn(timeout time.Duration) func([sim.Routes]sim.Fate) (time.Duration, bool) {
	return func(fates [sim.Routes]sim.Fate) (spent time.Duration, ok bool) {
		for _, fate := range fates {
			if spent += [...]time.Duration{sim.Delivered: roundTrip, sim.Reported: roundTrip / 2, sim.Lost: timeout}[fate]; fate == sim.Delivered {
				return spent, true
			}
		}
		return spent, false
	}
}

// exchange is the time of a request and its answer, where routes fail independently.
// It leaves out the one case in 10^8 in which all have.
func exchange(reported float64, take func([sim.Routes]sim.Fate) (time.Duration, bool)) (c chances) {
	var fates [sim.Routes]sim.Fate
	var draw func(route int, share float64)
	draw = func(route int, share float64) {
		if route == len(fates) {
			if t, ok := take(fates); ok {
				c = append(c, chance{t, share})
			}
			return
		}
		for fate, p := range [...]float64{sim.Delivered: 1 - failureRate, sim.Reported: failureRate * reported, sim.Lost: failureRate * (1 - reported)} {
			fates[route] = sim.Fate(fate)
			draw(route+1, share*p)
		}
	}
	draw(0, 1)
	return c.merged()
}

// lookup is the time to resolve a name. A miss in the cache costs a query, and a
// lookup of the level above.
func lookup(query chances, levels int) chances {
	if levels == 0 {
		return chances{{0, 1}}
	}
	miss := lookup(query, levels-1).then(query).then(chances{{0, 1 - cacheHitRate}})
	return append(miss, chance{0, cacheHitRate}).merged()
}

func (c chances) then(next chances) (sum chances) {
	for _, a := range c {
		for _, b := range next {
			sum = append(sum, chance{a.time + b.time, a.share * b.share})
		}
	}
	return sum.merged()
}

// merged has each time once, in order.
func (c chances) merged() (merged chances) {
	shares := map[time.Duration]float64{}
	for _, x := range c {
		shares[x.time] += x.share
	}
	for _, t := range slices.Sorted(maps.Keys(shares)) {
		merged = append(merged, chance{t, shares[t]})
	}
	return merged
}

func (c chances) within(limit time.Duration) (share float64) {
	for _, x := range c {
		if x.time <= limit {
			share += x.share
		}
	}
	return share
}

// quantile is in milliseconds.
func (c chances) quantile(share float64) (ms float64) {
	for _, x := range c {
		if ms, share = float64(x.time.Milliseconds()), share-x.share; share <= 0 {
			break
		}
	}
	return ms
}
