package main

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/prometheus/procfs"
	"golang.org/x/sync/errgroup"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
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
	// Sparse traffic is the harder case, since each loss is a silence.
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
			plain, plainErr := n.bulk(routes.Routes[0].Dst)
			rate, err := n.bulk(identity)
			for _, host := range []addressing.Domain{"bob", "alice"} {
				killErr := n.Kill(host)
				_, flushErr := n.shell(ctx, host, "nft flush ruleset")
				err = errors.Join(err, killErr, flushErr)
			}
			bare, bareErr := n.bulk(routes.Routes[0].Dst)
			if err := errors.Join(err, plainErr, bareErr, n.do(ctx, "start bob"), n.do(ctx, "start alice")); err != nil {
				return err
			}
			rates, ofPlain, ofBare = append(rates, rate), append(ofPlain, 100*rate/plain), append(ofBare, 100*rate/bare)
		}
		share := func(name string, samples []float64) {
			fmt.Printf("  %-56s %9.1f %9.1f %9.1f  median %s\n", name, median(samples), slices.Min(samples), 90.0, verdict(median(samples) >= 90))
		}
		fmt.Printf("  %-56s %9.1f %9.1f\n", "Gbit/s", median(rates), slices.Min(rates))
		share("% of plain addresses", ofPlain)
		share("% of plain addresses, with no nftables or conntrack", ofBare)
		return nil
	})
}

func (n *internet) bulk(to netip.Addr) (gigabits float64, err error) {
	conn, err := stream.Dial(n.Namespace("bob"), "tcp6", to, stream.SinkPort)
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

// crowd measures Bob's agent while he sends five packets a second to each peer.
func (b *bench) crowd(ctx context.Context) error {
	const peers, span = 200, 10 * time.Second
	fmt.Printf("\n%-58s %9s %9s %9s\n", "Bob's agent, by its active peers", "CPU, %", "MB", "probes")
	var hosts strings.Builder
	for i := range peers {
		fmt.Fprintf(&hosts, "  h%d: {domain: N3}\n", i)
	}
	return b.echoing(ctx, figure2+hosts.String(), func(n *internet, _ netip.Addr) error {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		active := 0
		for _, count := range []int{0, 20, peers} {
			for ; active < count; active++ {
				if err := n.chatter(ctx, addressing.Domain(fmt.Sprint("h", active))); err != nil {
					return err
				}
			}
			loop.Sleep(ctx, 4*time.Second)
			before, err := n.usage(ctx)
			loop.Sleep(ctx, span)
			after, laterErr := n.usage(ctx)
			if err := errors.Join(err, laterErr); err != nil {
				return err
			}
			fmt.Printf("  %-56d %9.1f %9.1f %9.0f\n", count, 100*(after.seconds-before.seconds)/span.Seconds(), after.megabytes, after.probes-before.probes)
		}
		return nil
	})
}

func (n *internet) chatter(ctx context.Context, host addressing.Domain) error {
	found, err := n.Client("bob").Resolve(ctx, string(host))
	if err = errors.Join(err, stream.Serve(ctx, n.Namespace(host))); err != nil {
		return err
	}
	conn, err := stream.Dial(n.Namespace("bob"), "udp6", found.Address, stream.Port)
	if err != nil || !found.Agent {
		return errors.Join(err, fmt.Errorf("no channel to %s", host))
	}
	go func() {
		defer conn.Close()
		for message := make([]byte, 64); loop.Sleep(ctx, 200*time.Millisecond); {
			_, _ = conn.Write(message) // its echo is left unread
		}
	}()
	return nil
}

type usage struct{ seconds, megabytes, probes float64 }

func (n *internet) usage(ctx context.Context) (u usage, err error) {
	status, err := n.Status()
	if err != nil {
		return u, err
	}
	process, err := procfs.NewProc(status.Nodes[position(status, "bob")-1].PID)
	if err != nil {
		return u, err
	}
	stat, err := process.Stat()
	metrics, metricsErr := n.shell(ctx, "bob", "curl -sS --unix-socket $NIRA_SOCKET http://nira/metrics | grep ^nira_agent_probes_total")
	_, scanErr := fmt.Sscanf(metrics, "nira_agent_probes_total %g", &u.probes)
	u.seconds, u.megabytes = stat.CPUTime(), float64(stat.ResidentMemory())/1e6
	return u, errors.Join(err, metricsErr, scanErr)
}
