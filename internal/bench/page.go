package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os/exec"
	"path/filepath"
	"time"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/internal/sim/study"
	"github.com/nira/nira/internal/testbed/browser"
)

// This file times the page in Chromium, until the frame after the one that has the change.

func (b *bench) page(ctx context.Context) error {
	heading("the page: ms until it shows")
	if err := b.inLab(ctx, nil, func(n *internet) error {
		return b.browse(ctx, []string{"web", "--socket", n.Socket("bob")}, "#name=alice", func(tab *browser.Tab) error { return b.pageFailover(ctx, n, tab) })
	}); err != nil {
		return err
	} else if b.caida == "" {
		fmt.Println("  CAIDA's file is left out; give its folder as CAIDA=")
		return nil
	}
	path := filepath.Join(b.caida, "20250901.as-rel2.txt.bz2")
	return b.browse(ctx, []string{"sim", path, "--core", "top:167", "--web", "0"}, "", func(tab *browser.Tab) error { return b.pageUpGraphs(path, tab) })
}

func (b *bench) browse(ctx context.Context, args []string, place string, f func(*browser.Tab) error) (err error) {
	url, stop, err := browser.Serve(exec.Command(b.program, args...))
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, stop()) }()
	tab, err := browser.Open(ctx)
	if err != nil {
		return err
	}
	defer tab.Close()
	if err := tab.Go(url + place); err != nil {
		return err
	}
	return f(tab)
}

// shown returns the time from the start of an action until an expression is true.
func shown(tab *browser.Tab, action func() error, expression string) (float64, error) {
	start, done := time.Now(), make(chan error, 1)
	go func() { done <- action() }()
	at, err := tab.Until(expression)
	return api.Milliseconds(at.Sub(start)), errors.Join(err, <-done)
}

// pageFailover has no traffic but the page's own ping.
func (b *bench) pageFailover(ctx context.Context, n *internet, tab *browser.Tab) error {
	for _, c := range []struct {
		name  string
		fault func() error
	}{
		{"a failover, from a lost carrier", func() error { return n.Cut("R1", "B1", false) }},
		{"a failover, from a silent cut", func() error { return n.Cut("R1", "B1", true) }},
		{"a failover, from a domain that forwards nothing", func() error { return n.Blackhole("R1") }},
	} {
		var times []float64
		for range b.runs {
			if err := n.settle(ctx, "R1"); err != nil {
				return err
			} else if _, err := tab.Until(`find('.edge.lit[data-id="b1 r1"]') && find(".reading", "ms") && !find(".route", "down")`); err != nil {
				return err
			}
			loop.Sleep(ctx, rand.N(time.Second)) // to any phase of the page's timers
			ms, err := shown(tab, c.fault, `find('.edge.lit[data-id="n1 r2"]') && find(".moves .failure:first-child")`)
			if times = append(times, ms); err != nil {
				return err
			}
		}
		row(c.name, times, 250)
	}
	return nil
}

// pageUpGraphs draws random networks, and those that have most above them.
func (b *bench) pageUpGraphs(path string, tab *browser.Tab) error {
	options := study.Options{Progress: func(string, float64) {}}
	if err := options.Core.Set("top:167"); err != nil {
		return err
	}
	s, err := study.Open(path, options)
	if err != nil {
		return err
	}
	g, climber := s.Graph(), s.Graph().Climber()
	var heaviest, most int
	for i := range g.Domains {
		links := 0
		for _, above := range climber.Above(i) {
			links += len(g.Domains[above].Providers) + len(g.Domains[above].Peers)
		}
		if links > most {
			heaviest, most = i, links
		}
	}
	draw := func(domain int) (float64, error) {
		name := g.Domains[domain].Name
		return shown(tab, func() error {
			_, err := browser.Run[string](tab, fmt.Sprintf(`location.hash = "network=%s"`, name))
			return err
		},
			fmt.Sprintf(`find('[aria-label="Up-graph of %s"]')`, name))
	}
	var random, worst []float64
	for range b.runs {
		for i, domain := range []int{heaviest, rand.IntN(len(g.Domains)), rand.IntN(len(g.Domains)), rand.IntN(len(g.Domains))} {
			ms, err := draw(domain)
			if err != nil {
				return err
			}
			if i == 0 {
				worst = append(worst, ms)
			} else {
				random = append(random, ms)
			}
		}
	}
	row("the up-graph of a random network of 2025", random, 1000)
	row(fmt.Sprintf("that of AS %s, which has most links above it: %d", g.Domains[heaviest].Name, most), worst, 1000)
	return nil
}
