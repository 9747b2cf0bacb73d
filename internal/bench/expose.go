package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/exposure"
	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/internal/stream"
	"github.com/nira/nira/tipp"
)

// This file is the time that a host's rule takes to hold at every border.

func (b *bench) effect(ctx context.Context) (err error) {
	heading("from the start of nira expose, ms")
	for _, others := range []int{0, 10_000} {
		err = errors.Join(err, b.echoing(ctx, figure2, func(n *internet, _ netip.Addr) error {
			if err := n.giveRules(ctx, others); err != nil {
				return err
			}
			status, err := n.Client("alice").Status(ctx)
			if err != nil {
				return err
			}
			// B2 is the first border that B1's packets meet, and the last to hear.
			i := slices.IndexFunc(status.Addresses, func(a api.Address) bool { return a.Path[0].Is("B2") })
			conn, err := stream.Dial(n.Namespace("B1"), "udp6", status.Addresses[i].Address, stream.Port)
			if err != nil {
				return err
			}
			defer conn.Close()
			var closing, opening []float64
			for run := 0; run < b.runs && err == nil && loop.Sleep(ctx, time.Second); run++ {
				closed, closeErr := n.timeToClose(ctx, conn)
				opened, openErr := n.timeToOpen(ctx, conn)
				closing, opening, err = append(closing, closed), append(opening, opened), errors.Join(closeErr, openErr)
			}
			if err == nil && len(closing) > 0 {
				row(fmt.Sprintf("%d other rules: until every border has a block", others), closing, 1000)
				row(fmt.Sprintf("%d other rules: until a datagram passes again", others), opening, 1000)
			}
			return err
		}))
	}
	return err
}

// giveRules puts some in Alice's configuration, of which no two merge, and gives them room.
func (n *internet) giveRules(ctx context.Context, count int) (err error) {
	var rules strings.Builder
	for i := range count {
		fmt.Fprintf(&rules, "    - {port: tcp/%d, from: [\"3fff:9:%x::/48\"]}\n", 10000+i, i)
	}
	const room = "announcements: {host_quota: 100000, customer_quota: 100000}\n"
	additions := map[string]string{"N3": room, "R3": room, "alice": "expose:\n  services:\n" + rules.String()}
	for _, node := range []string{"N3", "R3", "alice"} {
		err = errors.Join(err, n.edit(node, `\z`, additions[node]), n.do(ctx, "kill "+node), n.do(ctx, "start "+node))
	}
	for start := time.Now(); err == nil && loop.Sleep(ctx, 100*time.Millisecond) && time.Since(start) < time.Minute; {
		if status, _ := n.Client("alice").Status(ctx); len(status.Neighbours) > 0 && status.Neighbours[0].State == tipp.Up {
			break
		}
	}
	return errors.Join(err, n.settle(ctx, "R2"))
}

// timeToClose ends when the command does, if by then each chain's borders enforce the rule.
func (n *internet) timeToClose(ctx context.Context, conn net.Conn) (float64, error) {
	start := time.Now()
	_, err := n.command(ctx, "exec", "alice", "--", "nira", "expose", "--block", fmt.Sprint("udp/", stream.Port))
	took := api.Milliseconds(time.Since(start))
	rules, listErr := n.Client("alice").Exposure(ctx)
	for _, c := range rules.Chains {
		if len(c.Borders) != len(c.Path) || slices.ContainsFunc(c.Borders, func(v exposure.Verdict) bool { return v.Outcome != exposure.Enforced }) {
			err = errors.Join(err, fmt.Errorf("the chain %s has the verdicts %v", c.Path.Join("/"), c.Borders))
		}
	}
	for echoes(conn) && time.Since(start) < 5*time.Second { // of the last run, or else the rule does not hold
		took = api.Milliseconds(time.Since(start))
	}
	return took, errors.Join(err, listErr)
}

func (n *internet) timeToOpen(ctx context.Context, conn net.Conn) (float64, error) {
	start, done := time.Now(), make(chan error, 1)
	go func() {
		_, err := n.command(ctx, "exec", "alice", "--", "nira", "expose", "--remove", fmt.Sprint("udp/", stream.Port))
		done <- err
	}()
	for !echoes(conn) && time.Since(start) < 5*time.Second {
		time.Sleep(time.Millisecond)
	}
	return api.Milliseconds(time.Since(start)), <-done
}

func echoes(conn net.Conn) bool {
	_ = conn.SetDeadline(time.Now().Add(2 * time.Millisecond))
	_, _ = conn.Write([]byte("?")) // which may report an earlier refusal
	_, err := conn.Read(make([]byte, 8))
	return err == nil
}
