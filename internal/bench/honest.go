package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/lab"
	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/internal/stream"
)

// moves tells of each change in Bob's route, until the context ends.
func (n *internet) moves(ctx context.Context) <-chan api.Event {
	moves := make(chan api.Event, 100)
	go func() {
		_ = n.Client("bob").Events(ctx, func(e api.Event) {
			if e.Type == "route" && len(moves) < cap(moves) {
				moves <- e
			}
		})
	}()
	return moves
}

// load starts some traffic, and returns what stops it.
type load func(n *internet, to netip.Addr) (stop func(), err error)

func streams(kinds ...stream.Kind) load {
	return func(n *internet, to netip.Addr) (stop func(), err error) {
		var started []*stream.Stream
		for _, kind := range kinds {
			s, failure := stream.Start(n.Namespace("bob"), kind, to)
			if err = errors.Join(err, failure); failure == nil {
				started = append(started, s)
			}
		}
		return func() {
			for _, s := range started {
				s.Stop(0)
			}
		}, err
	}
}

// upload is bulk TCP, which adds up its bytes.
func upload(total *int) load {
	return func(n *internet, to netip.Addr) (func(), error) {
		conn, err := stream.Dial(n.Namespace("bob"), "tcp6", to, stream.SinkPort)
		if err != nil {
			return func() {}, err
		}
		done := make(chan struct{})
		go func() {
			defer close(done)
			for block, size := make([]byte, 64<<10), 0; err == nil; *total += size {
				size, err = conn.Write(block)
			}
		}()
		return func() { _ = conn.(*net.TCPConn).SetLinger(0); _ = conn.Close(); <-done }, nil
	}
}

// timeToLeave is in ms, from when R2 begins a misconduct until Bob's route avoids it.
func (n *internet) timeToLeave(ctx context.Context, to netip.Addr, traffic load, harm lab.Harm) (float64, error) {
	if err := n.settle(ctx, "R2"); err != nil {
		return 0, err
	}
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	moves := n.moves(ctx)
	stop, err := traffic(n, to)
	defer stop()
	loop.Sleep(ctx, time.Second+rand.N(100*time.Millisecond))
	start := time.Now()
	if err = errors.Join(err, n.Harm("R2", harm)); err != nil {
		return 0, err
	}
	for {
		select {
		case e := <-moves:
			if !e.Path.Contains("R2") {
				return api.Milliseconds(time.Since(start)), nil
			}
		case <-ctx.Done():
			return api.Milliseconds(time.Since(start)), nil
		}
	}
}

func (b *bench) honest(ctx context.Context) error {
	heading("a domain that passes probes: until it is left, ms")
	return b.echoing(ctx, figure2+"links: [{between: [R3, N3], rate: 100mbit}]\n", func(n *internet, to netip.Addr) error {
		for _, c := range []struct {
			name    string
			traffic load
			harm    lab.Harm
		}{
			{"it drops one UDP port, beside a healthy flow", streams(stream.UDP, stream.TCP), lab.Harm{Port: fmt.Sprint("udp/", stream.Port)}},
			{"it drops large packets, beside a healthy flow", streams(stream.Video, stream.TCP), lab.Harm{Larger: 1000}},
			{"it drops large packets, of bulk TCP", upload(new(int)), lab.Harm{Larger: 1000}},
			{"it drops 30% at random, of UDP", streams(stream.UDP), lab.Harm{Percent: 30}},
			{"it drops 30% at random, of bulk TCP", upload(new(int)), lab.Harm{Percent: 30}},
		} {
			var times []float64
			for range b.runs {
				took, err := n.timeToLeave(ctx, to, c.traffic, c.harm)
				if times = append(times, took); err != nil {
					return err
				}
			}
			row(c.name, times, 1000)
		}
		return nil
	})
}

func (b *bench) bottleneck(ctx context.Context) error {
	heading("bulk TCP through 20 Mbit/s for 60 s: changes of route")
	var labs errgroup.Group
	// With no peering the routes are equals, and only what is measured of them tells them apart.
	equals := strings.Replace(figure2, ", peers: [R3]", "", 1)
	for name, c := range map[string]struct {
		topology, link string
		flows          int
		sealed         bool
	}{
		"one flow":                      {figure2, "queue: plain", 1, false},
		"one flow, among equal routes":  {equals, "queue: plain", 1, false},
		"eight flows, 40 ms round trip": {equals, "delay: 20ms", 8, false},
		"one flow, sealed":              {equals, "queue: plain", 1, true},
	} {
		labs.Go(func() error {
			links := fmt.Sprintf("links: [{between: [N1, R1], rate: 20mbit, %s}, {between: [N1, R2], rate: 20mbit, %[1]s}]\n", c.link)
			return b.echoing(ctx, c.topology+links, func(n *internet, to netip.Addr) error {
				_, err := n.Client("bob").Use(ctx, api.Choice{Name: alice, Sealed: c.sealed})
				loop.Sleep(ctx, 2*time.Second) // the choice also moves the channel that Alice opened
				ctx, cancel := context.WithCancel(ctx)
				defer cancel()
				moves, totals, stops := n.moves(ctx), make([]int, c.flows), []func(){}
				for i := range totals {
					stop, failure := upload(&totals[i])(n, to)
					stops, err = append(stops, stop), errors.Join(err, failure)
				}
				loop.Sleep(ctx, time.Minute)
				total := 0
				for i, stop := range stops {
					stop()
					total += totals[i]
				}
				row(fmt.Sprintf("%s (%.1f Mbit/s written)", name, float64(total)*8/60e6), []float64{float64(len(moves))}, none)
				for len(moves) > 0 {
					fmt.Printf("      %s\n", (<-moves).Reason)
				}
				return err
			})
		})
	}
	return labs.Wait()
}

func (b *bench) sealed(ctx context.Context) error {
	heading("sealed mode")
	return b.echoing(ctx, figure2, func(n *internet, to netip.Addr) error {
		settle := func() error {
			err := n.settle(ctx, "R2")
			_, useErr := n.Client("bob").Use(ctx, api.Choice{Name: alice, Via: addressing.Path{"R2"}, Sealed: true})
			return errors.Join(err, useErr)
		}
		var rates []float64
		for range b.runs {
			err := settle()
			rate, bulkErr := bulk(n.Namespace("bob"), to)
			if rates, err = append(rates, 1000*rate), errors.Join(err, bulkErr); err != nil {
				return err
			}
		}
		floor("bulk TCP, Mbit/s", rates, 0)
		s := silences{}
		err := s.measure(ctx, n, b.runs, settle, to, silentCut, stream.UDP)
		if name := caseName(silentCut, stream.UDP); err == nil {
			row(name+": longest silence, ms", s[name], 0)
		}
		return err
	})
}
