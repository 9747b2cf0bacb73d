package main

import (
	"context"
	"strings"
	"time"

	"github.com/prometheus/procfs"

	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/internal/topology"
)

// startUp times "nira lab up". Each run of the large lab has another topology.
func (b *bench) startUp(ctx context.Context) error {
	heading("nira lab up, s")
	for _, c := range []struct {
		name     string
		topology func(seed uint64) []byte
		target   float64
	}{
		{"the paper's example", func(uint64) []byte { return nil }, 10},
		{"50 domains", func(seed uint64) []byte { return topology.Generate(seed, 50) }, 30},
	} {
		var times []float64
		for seed := range uint64(max(1, b.runs/2)) {
			if err := b.inLab(ctx, c.topology(seed), func(n *internet) error { times = append(times, n.upTime.Seconds()); return nil }); err != nil {
				return err
			}
		}
		row(c.name, times, c.target)
	}
	return nil
}

// memory reads each daemon's resident set, which counts the program's pages that
// they all share.
func (b *bench) memory(ctx context.Context) error {
	heading("resident memory after 30 s idle, MB")
	return b.inLab(ctx, nil, func(n *internet) error {
		loop.Sleep(ctx, 30*time.Second)
		status, err := n.Status()
		if err != nil {
			return err
		}
		sizes := map[string][]float64{}
		for _, node := range status.Nodes {
			size, err := resident(node.PID)
			if err != nil {
				return err
			}
			if strings.HasPrefix(string(node.Name), "B") {
				node.Kind = "core"
			}
			sizes[node.Kind] = append(sizes[node.Kind], size)
		}
		row("a border", sizes["domain"], 40)
		row("a border in the Core, with BGP", sizes["core"], 40)
		row("an agent", sizes["host"], 50)
		row("a name server", sizes["nrls"], 0)
		return nil
	})
}

func resident(pid int) (megabytes float64, err error) {
	process, err := procfs.NewProc(pid)
	if err != nil {
		return 0, err
	}
	stat, err := process.Stat()
	return float64(stat.ResidentMemory()) / 1e6, err
}
