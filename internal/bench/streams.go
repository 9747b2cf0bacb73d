package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/lab"
	"github.com/nira/nira/internal/lab/namespace"
	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/internal/stream"
	"github.com/nira/nira/internal/topology"
)

// figure2 is the paper's example, less the domains that no route of Bob's crosses.
const figure2 = topology.Small

// The faults of the route N1, R2, R3, N3, which both nira and BGP prefer.
const (
	silentCut = "silent cut"
	carrier   = "carrier lost"
	blackhole = "a domain forwards nothing"
)

// neverAfter is how long a stream may be silent before it counts as dead.
const neverAfter = 3 * time.Second

func (n *internet) fail(fault string) error {
	if fault == blackhole {
		return n.Blackhole("R2")
	}
	return n.Cut("R2", "R3", fault == silentCut)
}

// streamThrough runs streams through a fault, made at a random moment.
func streamThrough(ctx context.Context, from namespace.Namespace, to netip.Addr, fault func() error, drain time.Duration, kinds ...stream.Kind) (results []stream.Result, err error) {
	var streams []*stream.Stream
	defer func() {
		for _, s := range streams {
			results = append(results, s.Stop(drain))
		}
	}()
	for _, kind := range kinds {
		s, err := stream.Start(from, kind, to)
		if err != nil {
			return nil, err
		}
		if streams = append(streams, s); !s.Flowing(200, neverAfter) {
			return nil, errors.New("the stream does not flow before the fault")
		}
	}
	loop.Sleep(ctx, rand.N(100*time.Millisecond))
	err = errors.Join(ctx.Err(), fault())
	for _, s := range streams {
		s.Flowing(100, neverAfter)
	}
	return nil, err
}

// silences is each case's longest silences, in ms.
type silences map[string][]float64

func caseName(fault string, kind stream.Kind) string {
	return fault + ", " + map[stream.Kind]string{stream.UDP: "UDP", stream.TCP: "streaming TCP", stream.RPC: "request and answer"}[kind]
}

func (s silences) measure(ctx context.Context, n *internet, runs int, settle func() error, to netip.Addr, fault string, kinds ...stream.Kind) error {
	for range runs {
		if err := settle(); err != nil {
			return err
		}
		results, err := streamThrough(ctx, n.Namespace("bob"), to, func() error { return n.fail(fault) }, 0, kinds...)
		if err != nil {
			return err
		}
		for i, r := range results {
			s[caseName(fault, kinds[i])] = append(s[caseName(fault, kinds[i])], api.Milliseconds(r.Silence))
		}
	}
	return nil
}

func kinds() []stream.Kind { return []stream.Kind{stream.UDP, stream.TCP, stream.RPC} }

// echoing runs f in a lab where Alice echoes, and gives it her identity.
func (b *bench) echoing(ctx context.Context, topology string, f func(*internet, netip.Addr) error) error {
	return b.inLab(ctx, []byte(topology), func(n *internet) error {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		found, err := n.Client("bob").Resolve(ctx, alice)
		if err = errors.Join(err, stream.Serve(ctx, n.Namespace("alice"))); err != nil {
			return err
		} else if !found.Agent {
			return errors.New("Alice has no identity") //nolint:staticcheck // a name
		}
		return f(n, found.Address)
	})
}

// ours runs one stream at a time, or one would be evidence for the others.
func (b *bench) ours(ctx context.Context) (silences, error) {
	s := silences{}
	return s, b.echoing(ctx, figure2, func(n *internet, to netip.Addr) (err error) {
		settle := func() error { return n.settle(ctx, "R2") }
		for _, fault := range []string{silentCut, blackhole} {
			for _, kind := range kinds() {
				err = errors.Join(err, s.measure(ctx, n, b.runs, settle, to, fault, kind))
			}
		}
		return errors.Join(err, s.measure(ctx, n, b.runs, settle, to, carrier, stream.UDP))
	})
}

// birds runs the three streams together, since BFD takes no notice of them.
func (b *bench) birds(ctx context.Context, bfd string) (silences, error) {
	s := silences{}
	return s, b.echoing(ctx, figure2, func(n *internet, _ netip.Addr) error {
		to, err := n.runBIRD(ctx, func(s lab.Status, name addressing.Domain) string { return birdConfig(s, name, bfd) })
		if err != nil {
			return err
		}
		settle := func() error { return n.settleBIRD(ctx) }
		return errors.Join(
			s.measure(ctx, n, b.runs, settle, to, silentCut, kinds()...),
			s.measure(ctx, n, b.runs, settle, to, carrier, stream.UDP),
			s.measure(ctx, n, 1, settle, to, blackhole, kinds()...)) // it never recovers
	})
}

func (b *bench) failover(ctx context.Context) error {
	ours, err := b.ours(ctx)
	if err != nil {
		return err
	}
	usual, tuned := silences{}, silences{}
	if b.peer {
		if usual, err = b.birds(ctx, ""); err == nil {
			tuned, err = b.birds(ctx, "interval 10 ms; multiplier 3;")
		}
	}
	if err != nil {
		return err
	}
	heading("a 1 kHz stream: longest silence, ms")
	for _, fault := range []string{silentCut, blackhole, carrier} {
		for _, kind := range kinds() {
			name, target := caseName(fault, kind), 25.0
			if ours[name] == nil {
				continue
			} else if fault != carrier {
				target = median(usual[caseName(silentCut, kind)]) / 5
			}
			row(name, ours[name], target)
			peerRow("BIRD, default BFD", usual[name])
			peerRow("BIRD, BFD at 10 ms x 3", tuned[name])
		}
	}
	return nil
}

func peerRow(name string, samples []float64) {
	if median(samples) >= api.Milliseconds(neverAfter) {
		fmt.Printf("      %-52s %9s\n", name, "never")
	} else if len(samples) > 0 {
		row("    "+name, samples, 0)
	}
}

func (b *bench) distant(ctx context.Context) error {
	heading("routes of 100 ms: longest silence, ms")
	s := silences{}
	err := b.echoing(ctx, figure2+"links: [{between: [N1, R1], delay: 25ms}, {between: [N1, R2], delay: 25ms}, {between: [N3, R3], delay: 25ms}]\n",
		func(n *internet, to netip.Addr) error {
			return s.measure(ctx, n, b.runs, func() error { return n.settle(ctx, "R2") }, to, silentCut, stream.UDP)
		})
	if name := caseName(silentCut, stream.UDP); err == nil {
		row(name, s[name], 350)
	}
	return err
}

func (b *bench) redundant(ctx context.Context) error {
	heading("redundant mode, UDP, one route failing")
	return b.echoing(ctx, figure2, func(n *internet, to netip.Addr) error {
		var lost, doubled, silence []float64
		for run := range b.runs {
			err := n.settle(ctx, "R2")
			if err == nil {
				_, err = n.Client("bob").Use(ctx, api.Choice{Name: alice, Redundant: true})
			}
			if err != nil {
				return err
			}
			fault := func() error { return n.Blackhole([]addressing.Domain{"R2", "R1"}[run%2]) }
			results, err := streamThrough(ctx, n.Namespace("bob"), to, fault, 100*time.Millisecond, stream.UDP)
			if err != nil {
				return err
			}
			r := results[0]
			lost, doubled, silence = append(lost, float64(r.Sent-r.Received)), append(doubled, float64(r.Doubled)), append(silence, api.Milliseconds(r.Silence))
		}
		row("packets lost", lost, none)
		row("packets doubled", doubled, none)
		row("longest silence, ms", silence, 0)
		return nil
	})
}
