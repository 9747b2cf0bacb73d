// Package study is "nira sim": it runs a graph, and reports what the paper's
// section V does.
package study

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"runtime"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/forwarder"
	"github.com/nira/nira/internal/fib"
	"github.com/nira/nira/internal/sim"
	"github.com/nira/nira/internal/sim/census"
	"github.com/nira/nira/internal/sim/graph"
	"github.com/nira/nira/internal/topology"
)

// Options are the command's flags.
type Options struct {
	Core   graph.Core
	Budget Budget
	Seed   uint64
	// Runs is how many sampled topologies the failure experiments use.
	Runs int
	// Memory is the most that a run may take, or 0 for what is free.
	Memory Size
	// NoSignatures leaves them out, even where there is time for them.
	NoSignatures bool
	// Progress is told what is being done, and how much of it is, from 0 to 1.
	Progress func(step string, done float64)
}

// Study is a graph, and what is known of it so far.
type Study struct {
	Options
	// Topology is nil for a relationship file.
	Topology *topology.Topology

	graph *graph.Graph
	// counted is under the paper's design, and held is what the run gave.
	counted, held []census.Holding
	network       *sim.Network // nil unless it has run
	onlyCounted   string       // why it has not
}

// Open reads a file, and counts its chains.
func Open(path string, o Options) (*Study, error) {
	o.Progress("Reading "+cmp.Or(path, "the paper's example"), 0)
	file, err := graph.Read(path)
	if err != nil {
		return nil, err
	}
	g, err := file.Graph(o.Core, o.Budget.ofDomains())
	if err != nil {
		return nil, err
	}
	o.Progress("Counting every chain", 0)
	return &Study{Options: o, Topology: file.Topology, graph: g, counted: census.Take(g)}, nil
}

// Graph returns what is studied.
func (s *Study) Graph() *graph.Graph { return s.graph }

// Fork returns a study of the same graph, which may run beside this one.
func (s *Study) Fork(progress func(step string, done float64)) *Study {
	fork := *s
	fork.Progress = progress
	return &fork
}

// Run has every domain speak TIPP until all is quiet. A run that is too large is
// refused, unless it is of every chain, where the count stands in for it.
func (s *Study) Run(ctx context.Context) (err error) {
	if s.network, s.onlyCounted, err = s.grow(ctx, s.graph); s.network == nil {
		s.held = s.counted
		return err
	}
	s.held = make([]census.Holding, len(s.graph.Domains))
	s.Progress("Building the forwarding tables", 0)
	return parallel(ctx, len(s.held), func(i int) error {
		s.held[i] = holding(s.network, i)
		return nil
	})
}

// grow returns a quiet network, or else why it only counts.
func (s *Study) grow(ctx context.Context, g *graph.Graph) (n *sim.Network, onlyCounted string, err error) {
	need := estimate(g)
	if err := need.check(s.Memory); err != nil && s.Budget == All {
		return nil, err.Error(), nil
	} else if err != nil {
		return nil, "", fmt.Errorf("%w; lower --budget, or give it more memory", err)
	}
	if g == s.graph { // a part is small, and the whole may be running beside it
		need.prepareHeap()
	}
	n = sim.New(g, func(*sim.Link) time.Duration { return leastDelay })
	if s.Unsigned() == "" {
		if err := n.Sign(); err != nil {
			return nil, "", err
		}
	}
	s.Progress("Running TIPP", 0)
	if err := n.Grow(ctx, func(joined int) { s.Progress("Running TIPP", float64(joined)/float64(len(g.Domains))) }); err != nil {
		return nil, "", err
	}
	return n, "", nil
}

func holding(n *sim.Network, i int) census.Holding {
	h := census.Of(n.Speaker(i))
	fib.Entries(n.Speaker(i), func(fib.Table, netip.Prefix, forwarder.NextHop) { h.Entries++ })
	return h
}

// parallel calls f with each number below a count, on every processor.
func parallel(ctx context.Context, count int, f func(int) error) error {
	group, ctx := errgroup.WithContext(ctx)
	workers := runtime.GOMAXPROCS(0)
	for first := range workers {
		group.Go(func() (err error) {
			for i := first; i < count && err == nil; i += workers {
				if err = ctx.Err(); err == nil {
					err = f(i)
				}
			}
			return err
		})
	}
	return group.Wait()
}

// Report is the result of a run.
type Report struct {
	Domains      int    `json:"domains"`
	Core         int    `json:"core"`
	TransitLinks int    `json:"transit_links"`
	Peerings     int    `json:"peerings"`
	Budget       string `json:"budget"`
	// OnlyCounted says why the protocol was not run, if it was not.
	OnlyCounted string     `json:"only_counted,omitempty"`
	Signatures  Signatures `json:"signatures"`
	// Unreachable domains have no chain of providers to the Core. Those that are
	// TooDeep have one, and yet no prefix, since it would pass /96.
	Unreachable int             `json:"unreachable"`
	TooDeep     addressing.Path `json:"too_deep"`
	Figures
	// EveryChain is the count under the paper's design. Of its chains, PastLimit would pass /96.
	EveryChain Figures `json:"every_chain"`
	PastLimit  int64   `json:"chains_past_96"`

	Cost      *Cost      `json:"budget_cost,omitempty"`
	Failures  *Failures  `json:"failures,omitempty"`
	Byzantine *Byzantine `json:"byzantine,omitempty"`
	SetUp     []SetUp    `json:"set_up"`
}

// budget names the one that every domain has, if they have the same.
func (s *Study) budget() string {
	common := Budget(s.graph.Domains[0].Budget.Global)
	if slices.ContainsFunc(s.graph.Domains, func(d graph.Domain) bool { return d.Budget != *common.ofDomains() }) {
		return "the file's"
	}
	return common.String()
}

// Report measures the run, and makes the experiments. It is the last use of a Study.
func (s *Study) Report(ctx context.Context) (r Report, err error) {
	r = Report{Domains: len(s.held), Budget: s.budget(), OnlyCounted: s.onlyCounted, Signatures: s.signatures(), TooDeep: addressing.Path{}, SetUp: setUp()}
	r.TransitLinks, r.Peerings = s.graph.Links()
	var addressed []int
	for i, d := range s.graph.Domains {
		switch {
		case d.Core():
			r.Core++
		case s.counted[i].Global == 0:
			r.Unreachable++
		case !s.held[i].Addressed():
			r.TooDeep = append(r.TooDeep, d.Name)
		default:
			addressed = append(addressed, i)
		}
		r.PastLimit = census.Add(r.PastLimit, s.counted[i].TooLong)
	}
	r.Figures, r.EveryChain = figures(s.graph, s.held), figures(s.graph, s.counted)
	if s.Budget == All { // even those that no domain could hold
		r.GlobalPrefixes, r.AllPrefixes = r.EveryChain.GlobalPrefixes, r.EveryChain.AllPrefixes
	}
	if s.network == nil || len(addressed) == 0 {
		return r, nil
	}
	if s.Budget != All && len(addressed) > 1 {
		s.Progress("Comparing routes with those of every chain", 0)
		r.Cost = s.cost(addressed)
	}
	if s.Runs > 0 {
		s.Progress("Searching for honest routes", 0)
		if r.Byzantine, err = s.byzantine(ctx, addressed); err != nil {
			return r, err
		}
		s.Progress("Failing links", 0)
		r.Failures, err = s.failures(ctx, addressed)
	}
	return r, err
}
