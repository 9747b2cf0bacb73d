package main

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"runtime"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/lab/namespace"
	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/internal/stream"
)

// steadiness counts the changes of route where there should be none.
func (b *bench) steadiness(ctx context.Context) error {
	heading("changes of route in 60 s, all cores busy, 1% loss")
	var labs errgroup.Group
	for name, links := range map[string]string{
		"routes with no delay":                       "[{between: [N1, R1], loss: 1%}, {between: [N1, R2], loss: 1%}]",
		"a chosen 100 ms route beside a 10 ms route": "[{between: [N1, R1], loss: 1%, delay: 50ms}, {between: [N1, R2], loss: 1%, delay: 5ms}]",
	} {
		labs.Go(func() error {
			return b.echoing(ctx, figure2+"links: "+links+"\n", func(n *internet, to netip.Addr) error {
				changes, err := n.countChanges(ctx, to)
				if err == nil {
					row(name, []float64{changes}, none)
				}
				return err
			})
		})
	}
	return labs.Wait()
}

func (n *internet) countChanges(ctx context.Context, to netip.Addr) (float64, error) {
	if err := n.settle(ctx, "R1"); err != nil {
		return 0, err
	}
	loop.Sleep(ctx, 2*time.Second) // the choice also moves the channel that Alice opened
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	for range runtime.NumCPU() {
		go func() { _ = exec.CommandContext(ctx, "sh", "-c", "while :; do :; done").Run() }() // until it is killed
	}
	var changes atomic.Int32
	for _, host := range []addressing.Domain{"bob", "alice"} {
		go func() {
			_ = n.Client(host).Events(ctx, func(e api.Event) { // ends with the context
				if e.Type == "route" {
					changes.Add(1)
					fmt.Printf("      %s: %s (%s)\n", host, e.Path.Join(" "), e.Reason)
				}
			})
		}()
	}
	// Request and answer is the harder case, since each loss is a silence.
	for _, kind := range []stream.Kind{stream.UDP, stream.RPC} {
		s, err := stream.Start(n.Namespace("bob"), kind, to)
		if err != nil {
			return 0, err
		}
		if loop.Sleep(ctx, 30*time.Second); s.Stop(0).Received == 0 {
			return 0, errors.New("the stream did not flow")
		}
	}
	return float64(changes.Load()), nil
}

// throughput compares identities with plain addresses on the same route: on hosts
// that run the agent, and on hosts with no nftables table or conntrack at all. It
// takes turns, to share any drift.
func (b *bench) throughput(ctx context.Context) error {
	heading("bulk TCP through the rewrite")
	return b.echoing(ctx, figure2, func(n *internet, identity netip.Addr) error {
		var rates, ofPlain, ofBare []float64
		for range b.runs {
			if err := n.settle(ctx, "R2"); err != nil {
				return err
			}
			routes, _ := n.Client("bob").Routes(ctx, alice, "")
			plain, plainErr := bulk(n.Namespace("bob"), routes.Routes[0].Dst)
			rate, err := bulk(n.Namespace("bob"), identity)
			for _, host := range []addressing.Domain{"bob", "alice"} {
				killErr := n.Kill(host)
				_, flushErr := n.shell(ctx, host, "nft flush ruleset")
				err = errors.Join(err, killErr, flushErr)
			}
			bare, bareErr := bulk(n.Namespace("bob"), routes.Routes[0].Dst)
			if err := errors.Join(err, plainErr, bareErr, n.do(ctx, "start bob"), n.do(ctx, "start alice")); err != nil {
				return err
			}
			rates, ofPlain, ofBare = append(rates, rate), append(ofPlain, 100*rate/plain), append(ofBare, 100*rate/bare)
		}
		floor("Gbit/s", rates, 0)
		floor("% of plain addresses", ofPlain, 90)
		floor("% of plain addresses, with no nftables or conntrack", ofBare, 90)
		return nil
	})
}

func bulk(from namespace.Namespace, to netip.Addr) (gigabits float64, err error) {
	conn, err := stream.Dial(from, "tcp6", to, stream.SinkPort)
	if err != nil {
		return 0, err
	}
	defer conn.Close()
	start, total, block := time.Now(), 0, make([]byte, 1<<20)
	for err = conn.SetDeadline(start.Add(time.Second)); err == nil; {
		var size int
		size, err = conn.Write(block)
		total += size
	}
	if !errors.Is(err, os.ErrDeadlineExceeded) {
		return 0, err
	}
	return float64(total) * 8 / 1e9 / time.Since(start).Seconds(), nil
}
