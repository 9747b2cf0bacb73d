package delivery

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"time"
)

// This file weighs the evidence, by Page's cumulative sum. Each packet adds the log of how much
// likelier its fate is on a bad route than on an honest one. The two break even at a loss of 12%.
const (
	honestLoss, badLoss = 0.03, 0.3
	// proof is five packets lost, and none delivered.
	proof = 11.5
	// mostPerReport keeps one burst, or two, from being proof.
	mostPerReport = 5.0
	// forgetAfter is how long a sum lasts with nothing added.
	forgetAfter = 10 * time.Second

	// TCP soon sends too little for a sum, once it loses everything. So a flow is also
	// starved by a run of losses over two reports, to which the burst before them adds little.
	burst, stalledRun, stalledReports = 3, 5, 2
	// Congestion may take a run from one flow by chance, but no long one while it spares the rest.
	singledOutRun, singledOutReports, sparedLoss = 16, 6, 0.25

	// A route is congested by us if queries wait this long, behind this many of our bytes.
	leastDelay, leastQueued = 3 * time.Millisecond, 8 << 10
	// vouchAfter is how long data must arrive to speak for a route.
	vouchAfter = time.Second
)

// Verdict is what a report has shown, which is mostly nothing.
type Verdict struct {
	// Starved says what the route loses, if it is to be left.
	Starved string
	// Delivered means that it has carried data well for a time.
	Delivered bool
	// Refused are the flows that the peer does not admit.
	Refused []Flow
}

// sum is the case against a route for one group of flows.
type sum struct {
	sample
	score float64
	at    time.Time
}

type judge struct {
	sums       map[Flow]sum
	cleanSince time.Time
}

func (s sample) plus(t sample) sample { return sample{s.sent + t.sent, s.lost + t.lost} }

func (s sample) weight() float64 {
	w := s.lost*math.Log(badLoss/honestLoss) + (s.sent-s.lost)*math.Log((1-badLoss)/(1-honestLoss))
	return min(max(w, -mostPerReport), mostPerReport)
}

// conditions are those of one report.
type conditions struct {
	// loaded means that it was congested a moment ago, if not now, and that much still arrives.
	congested, loaded bool
	// detoured means that the route did not carry the query, so it may just have been down.
	detoured bool
	// flattered means that the peer counted much later than the last time, which hides loss.
	flattered bool
}

// weigh takes the samples of one report, which go with its accounts, and that of any tests.
func (j *judge) weigh(now time.Time, accounts []*account, samples []sample, tests sample, under conditions) (v Verdict) {
	groups := map[Flow]sample{}
	for i, a := range accounts {
		for _, group := range a.groups() {
			groups[group] = groups[group].plus(samples[i])
		}
	}
	all, queued := groups[Flow{}], under.congested || under.loaded
	groups[Flow{}] = all.plus(tests)
	for i, a := range accounts {
		others := sample{all.sent - samples[i].sent, all.lost - samples[i].lost}
		switch {
		case under.congested && others.lost >= sparedLoss*others.sent:
			a.run, a.dry = 0, 0
		case under.detoured: // it may have been down, with every other route, and be back for the next query
			a.dry = 0
		case a.dry < stalledReports:
		case a.run >= singledOutRun && a.dry >= singledOutReports || a.run >= stalledRun && !queued:
			v.Starved = fmt.Sprintf("it passes probes, and has lost the last %.0f packets of %s", a.run, a.Flow)
			a.run, a.dry = 0, 0
		}
	}
	if starved := j.add(now, groups, under); v.Starved == "" {
		v.Starved = starved
	}
	switch {
	case v.Starved != "":
		*j = judge{}
	case all.sent == 0:
	case j.cleanSince.IsZero() || len(j.sums) > 0:
		j.cleanSince = now
	case now.Sub(j.cleanSince) >= vouchAfter:
		j.cleanSince, v.Delivered = now, true
	}
	return v
}

// add returns what the widest group that is proved starved has lost, if there is one.
func (j *judge) add(now time.Time, groups map[Flow]sample, under conditions) (starved string) {
	if j.sums == nil {
		j.sums = map[Flow]sum{}
	}
	maps.DeleteFunc(j.sums, func(_ Flow, s sum) bool { return now.Sub(s.at) > forgetAfter })
	// The query of a sender that stalls may find the queue empty, though the burst before it overflowed.
	overflowing := under.loaded && groups[Flow{}].weight() > 0
	var worst float64
	for _, group := range slices.SortedFunc(maps.Keys(groups), Flow.compare) {
		weight := groups[group].weight()
		if under.congested {
			weight = -mostPerReport / 2
		} else if weight < 0 && under.flattered || weight > 0 && overflowing || groups[group].sent == 0 {
			continue
		}
		s := sum{j.sums[group].plus(groups[group]), j.sums[group].score + weight, now}
		if j.sums[group] = s; s.score <= 0 {
			delete(j.sums, group)
		} else if loss := s.lost / s.sent; s.score >= proof && loss > worst+0.1 {
			worst, starved = loss, fmt.Sprintf("it passes probes, and loses %.0f%% of %s", 100*loss, group)
		}
	}
	return starved
}

// doubts reports whether there is a case against the route for a flow.
func (j *judge) doubts(a *account) bool {
	return a.run >= burst || slices.ContainsFunc(a.groups()[1:], func(group Flow) bool { return j.sums[group].score > 0 })
}
