package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
)

// pingRecovery measures the longest gap between replies while a fault is made.
func (b *bench) pingRecovery(ctx context.Context) error {
	heading("nira ping at 1 kHz: longest silence, ms")
	return b.inLab(ctx, nil, func(n *internet) error {
		for _, c := range []struct {
			name   string
			via    addressing.Domain
			fault  func() error
			target float64
		}{
			{"carrier lost on Bob's side (TIPP)", "R1", func() error { return n.Cut("R1", "B1", false) }, 50},
			{"carrier lost on Alice's side (her agent's word)", "B2", func() error { return n.Cut("B2", "R3", false) }, 50},
			{"carrier lost in the Core (ICMP)", "B2", func() error { return n.Cut("B1", "B2", false) }, 50},
			{"silent cut (timeout)", "R1", func() error { return n.Cut("R1", "B1", true) }, 250},
			{"a domain that forwards nothing (timeout)", "R2", func() error { return n.Blackhole("R2") }, 250},
		} {
			var gaps []float64
			for range b.runs {
				if err := n.settle(ctx, c.via); err != nil {
					return err
				}
				gap, err := n.pingThrough(ctx, c.fault)
				if err != nil {
					return fmt.Errorf("%s: %w", c.name, err)
				}
				gaps = append(gaps, gap)
			}
			row(c.name, gaps, c.target)
		}
		return nil
	})
}

func (n *internet) pingThrough(ctx context.Context, fault func() error) (float64, error) {
	const count, faultAt = 1000, 200
	var summary api.PingSummary
	made, last := make(chan error, 1), 0
	err := n.Client("bob").Ping(ctx, alice, count, time.Millisecond, func(line api.Ping) {
		if summary.Add(line); line.Type == "reply" {
			if last = line.Seq; summary.Received == faultAt {
				go func() { made <- fault() }()
			}
		}
	})
	if err != nil || last != count || len(summary.Routes) < 2 {
		return 0, errors.Join(err, errors.New("the ping did not fail over and recover"))
	}
	return summary.LongestGap, <-made
}
