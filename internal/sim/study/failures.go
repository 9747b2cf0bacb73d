package study

import (
	"cmp"
	"context"
	"io"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/nira/nira/internal/sim"
	"github.com/nira/nira/internal/sim/graph"
	"github.com/nira/nira/tipp"
)

// This file is the paper's section V-B. TIPP's messages stay inside up-graphs, so
// each run is of those of a few edge domains.

const (
	sampledDomains        = 20
	leastDelay, mostDelay = 10 * time.Millisecond, 110 * time.Millisecond
	failuresInTurn        = 100
	// cycle is the mean time from one failure of a link to its next, which the
	// paper does not give. Failures are made for as long.
	cycle = 200 * time.Second
)

// Failures is the result of the runs.
type Failures struct {
	Runs int `json:"runs"`
	// Links is the mean size of a run's topology.
	Links       float64     `json:"mean_links"`
	Convergence Convergence `json:"convergence"`
	Overhead    []Overhead  `json:"overhead"`
}

// Convergence is of links that fail one at a time: the time from a failure's
// detection to the last message that it causes. Failures that cause none are left out.
type Convergence struct {
	Failures int     `json:"failures"`
	MeanMS   float64 `json:"mean_ms"`
	MaxMS    float64 `json:"max_ms"`
	Messages float64 `json:"mean_messages"`
	times    []float64
}

// Overhead is of links that all fail and recover at random. Its figures are for one
// failure with its recovery, and include the new session's messages.
type Overhead struct {
	// Rate is the share of the time for which a link is down.
	Rate     float64 `json:"rate"`
	Failures int     `json:"failures"`
	Messages float64 `json:"messages"`
	// PerLink is the mean, and Busiest the most on any link of any run.
	PerLink      float64 `json:"messages_per_link"`
	Busiest      float64 `json:"messages_on_busiest_link"`
	BytesPerLink float64 `json:"bytes_per_link"`
	runs         []Overhead
}

// trial is one sampled topology.
type trial struct {
	*sim.Network
	random *rand.Rand
	delays []time.Duration
}

func (s *Study) failures(ctx context.Context, addressed []int) (*Failures, error) {
	edge := slices.DeleteFunc(slices.Clone(addressed), func(i int) bool { return s.graph.Domains[i].Customers > 0 })
	if len(edge) == 0 {
		edge = addressed
	}
	rates, runs := []float64{0.05, 0.1}, make([]Failures, s.Runs)
	samples, random := make([]*graph.Graph, s.Runs), rand.New(rand.NewPCG(s.Seed, 1))
	for run := range samples {
		samples[run] = s.sample(edge, random)
	}
	s.network = nil // or the collector would go through all of it again and again
	if err := parallel(ctx, s.Runs, func(run int) error {
		t := newTrial(samples[run], rand.New(rand.NewPCG(s.Seed, uint64(2+run))))
		runs[run] = Failures{Links: float64(len(t.Links)), Convergence: t.failInTurn()}
		for _, rate := range rates {
			runs[run].Overhead = append(runs[run].Overhead, t.failAtRandom(rate))
		}
		return t.Settle()
	}); err != nil {
		return nil, err
	}
	f := &Failures{Runs: s.Runs, Overhead: make([]Overhead, len(rates))}
	for _, run := range runs {
		f.Links += run.Links / float64(s.Runs)
		f.Convergence.add(run.Convergence)
		for i, o := range run.Overhead {
			f.Overhead[i].add(o)
		}
	}
	return f, nil
}

// sample returns the up-graphs of some domains.
func (s *Study) sample(edge []int, random *rand.Rand) *graph.Graph {
	var links []tipp.Link
	for _, i := range random.Perm(len(edge))[:min(len(edge), sampledDomains)] {
		for _, c := range s.network.Speaker(edge[i]).Chains() {
			links = append(links, tipp.Links(c.Segment)...)
		}
	}
	return s.graph.Part(nil, links)
}

func newTrial(g *graph.Graph, random *rand.Rand) *trial {
	t := &trial{random: random}
	transit, peerings := g.Links()
	for range transit + peerings {
		t.delays = append(t.delays, leastDelay+t.upTo(mostDelay-leastDelay))
	}
	t.Network = sim.New(g, func(l *sim.Link) time.Duration { return t.delays[l.Number] })
	t.Start()
	return t
}

func (t *trial) upTo(limit time.Duration) time.Duration {
	return time.Duration(t.random.Int64N(int64(limit)))
}

// rest lets all go quiet, and every link's past failures be forgiven.
func (t *trial) rest() {
	t.Heard = nil
	t.Run(time.Hour)
}

func (t *trial) failInTurn() (c Convergence) {
	for _, i := range t.random.Perm(len(t.Links))[:min(len(t.Links), failuresInTurn)] {
		t.rest()
		detected, last, messages := t.Now()+t.delays[i], time.Duration(0), 0
		t.Heard = func(*sim.Link, tipp.Message) { last, messages = t.Now(), messages+1 }
		t.SetLink(t.Links[i], false)
		if t.Run(time.Minute); messages > 0 {
			ms := float64(last-detected) / float64(time.Millisecond)
			c.add(Convergence{1, ms, ms, float64(messages), []float64{ms}})
		}
		t.SetLink(t.Links[i], true)
	}
	return c
}

// blend returns the mean of two means, of so many values each.
func blend(a float64, as int, b float64, bs int) float64 {
	return (a*float64(as) + b*float64(bs)) / float64(max(1, as+bs))
}

func (c *Convergence) add(o Convergence) {
	*c = Convergence{
		c.Failures + o.Failures, blend(c.MeanMS, c.Failures, o.MeanMS, o.Failures), max(c.MaxMS, o.MaxMS),
		blend(c.Messages, c.Failures, o.Messages, o.Failures), append(c.times, o.times...),
	}
}

func (t *trial) failAtRandom(rate float64) Overhead {
	type change struct {
		at   time.Duration
		link *sim.Link
		up   bool
	}
	var changes []change
	for _, l := range t.Links {
		// The first failure is at any point of the cycle, so the rate holds from the start.
		for at := t.upTo(cycle); at < cycle; at += t.upTo(time.Duration(2 * (1 - rate) * float64(cycle))) {
			down := t.upTo(time.Duration(2 * rate * float64(cycle)))
			changes, at = append(changes, change{at, l, false}, change{at + down, l, true}), at+down
		}
	}
	slices.SortStableFunc(changes, func(a, b change) int { return cmp.Compare(a.at, b.at) })

	t.rest()
	var bytes byteCounter
	messages, total, wire, start := make([]int, len(t.Links)), 0, tipp.NewSession(&bytes), t.Now()
	t.Heard = func(l *sim.Link, m tipp.Message) {
		messages[l.Number], total = messages[l.Number]+1, total+1
		_ = wire.Send(m) // only an offer of every chain can be too large, and it counts as nothing
	}
	for _, c := range changes {
		t.Run(start + c.at - t.Now())
		t.SetLink(c.link, c.up)
	}
	t.Run(time.Hour)
	failures, links := float64(len(changes)/2), float64(len(t.Links))
	return Overhead{rate, int(failures), float64(total) / failures, float64(total) / failures / links, float64(slices.Max(messages)) / failures, float64(bytes) / failures / links, nil}
}

func (o *Overhead) add(run Overhead) {
	runs := len(o.runs)
	*o = Overhead{
		run.Rate, o.Failures + run.Failures, blend(o.Messages, runs, run.Messages, 1), blend(o.PerLink, runs, run.PerLink, 1),
		max(o.Busiest, run.Busiest), blend(o.BytesPerLink, runs, run.BytesPerLink, 1), append(o.runs, run),
	}
}

// byteCounter is a stream that only counts what is written.
type byteCounter int

func (*byteCounter) Read([]byte) (int, error) { return 0, io.EOF }

func (c *byteCounter) Write(p []byte) (int, error) {
	*c += byteCounter(len(p))
	return len(p), nil
}
