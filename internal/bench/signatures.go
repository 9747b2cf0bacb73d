package main

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"regexp"
	"slices"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/internal/stream"
	"github.com/nira/nira/internal/topology"
	"github.com/nira/nira/tipp"
)

// This file is what signatures cost. Two labs take turns: one with pinned keys, and one with certificates.

const pinned = "keys: pinned\n"

// The paper's simulation gives no link less than this.
const withDelays = `links: [{between: [B1, R1], delay: 10ms}, {between: [B1, R2], delay: 10ms}, {between: [R1, N1], delay: 10ms}, {between: [R2, N1], delay: 10ms}]`

// pair is samples without signatures, and with.
type pair [2][]float64

func (p pair) print(name string, target float64) {
	added, judgement := 100*(median(p[1])/median(p[0])-1), ""
	if target > 0 {
		judgement = fmt.Sprintf("%8.0f%%  %s", target, verdict(added < target))
	}
	fmt.Printf("  %-46s %9.2f %9.2f %8.0f%% %s\n", name, median(p[0]), median(p[1]), added, judgement)
}

func (b *bench) signatures(ctx context.Context) error {
	const convergence = 20
	fmt.Printf("\n%-48s %9s %9s %9s %9s\n", "signatures, medians in ms", "pinned", "signed", "added", "target")
	for _, wires := range [][2]string{{"10 ms links", withDelays}, {"no delay", ""}} {
		var lost, back, terms pair
		if err := b.inTurns(ctx, figure2+wires[1], 3*b.runs, func(i, run int, n *internet, _ netip.Addr) error {
			return errors.Join(
				n.timeNews(ctx, tipp.Down, &lost[i]), n.timeNews(ctx, tipp.Up, &back[i]), n.timeTerms(ctx, fmt.Sprint("t", run), &terms[i]))
		}); err != nil {
			return err
		}
		lost.print(wires[0]+": a link fails", convergence)
		back.print(wires[0]+": it returns", convergence)
		terms.print(wires[0]+": the Core grants anew", convergence)
	}
	var start pair
	for seed := range uint64(max(1, b.runs/2)) {
		for i, keys := range []string{pinned, ""} {
			if err := b.inLab(ctx, append([]byte(keys), topology.Generate(seed, 50)...), func(n *internet) error {
				start[i] = append(start[i], api.Milliseconds(n.upTime))
				return nil
			}); err != nil {
				return err
			}
		}
	}
	start.print("50 domains start", convergence)
	failover := [2]silences{{}, {}}
	if err := b.inTurns(ctx, figure2, 2*b.runs, func(i, _ int, n *internet, to netip.Addr) error {
		settle := func() error { return n.settle(ctx, "R2") }
		return errors.Join(failover[i].measure(ctx, n, 1, settle, to, silentCut, stream.UDP), failover[i].measure(ctx, n, 1, settle, to, carrier, stream.UDP))
	}); err != nil {
		return err
	}
	for _, name := range []string{caseName(silentCut, stream.UDP), caseName(carrier, stream.UDP)} {
		pair{failover[0][name], failover[1][name]}.print("failover: "+name, 0)
		fmt.Printf("  %-46s %9.2f %9.2f\n", "  the range of its runs", slices.Max(failover[0][name])-slices.Min(failover[0][name]), slices.Max(failover[1][name])-slices.Min(failover[1][name]))
	}
	return nil
}

// inTurns runs two labs, in which no link is held down, and gives f each in turn.
func (b *bench) inTurns(ctx context.Context, text string, runs int, f func(lab, run int, n *internet, alice netip.Addr) error) error {
	return b.echoing(ctx, pinned+text, func(plain *internet, plainAlice netip.Addr) error {
		return b.echoing(ctx, text, func(signed *internet, signedAlice netip.Addr) (err error) {
			labs, alices := [2]*internet{plain, signed}, [2]netip.Addr{plainAlice, signedAlice}
			for _, n := range labs {
				for _, d := range []string{"B1", "R2", "R3"} {
					err = errors.Join(err, n.edit(d, "max_hold_down: 3s", "max_hold_down: 0s"), n.reload(ctx, d))
				}
			}
			for turn := 0; turn < 2*runs && err == nil; turn++ {
				err = f(turn%2, turn/2, labs[turn%2], alices[turn%2])
			}
			return err
		})
	})
}

// timeNews changes the link from R2 to B1, and times from R2's kernel's report until Bob knows.
func (n *internet) timeNews(ctx context.Context, state tipp.State, samples *[]float64) error {
	loop.Sleep(ctx, 100*time.Millisecond)
	updates, done, seen, changed := make(chan netlink.LinkUpdate, 16), make(chan struct{}), make(chan time.Time, 1), make(chan error, 1)
	defer close(done)
	if err := n.Namespace("R2").Run(func() error { return netlink.LinkSubscribe(updates, done) }); err != nil {
		return err
	}
	go func() {
		for u := range updates {
			if u.Attrs().Name == "B1" && (u.Flags&unix.IFF_LOWER_UP != 0) == (state == tipp.Up) && len(seen) == 0 {
				seen <- time.Now()
			}
		}
	}()
	go func() {
		if state == tipp.Up {
			changed <- n.Heal("R2", "B1")
		} else {
			changed <- n.Cut("R2", "B1", false)
		}
	}()
	select {
	case start := <-seen:
		return errors.Join(n.timeUntil(ctx, start, samples, func(s api.Status) bool {
			return slices.ContainsFunc(s.UpGraph, func(l api.Link) bool { return l.Link == tipp.Link{From: "R2", To: "B1"} && l.State == state })
		}), <-changed)
	case <-time.After(neverAfter):
		return errors.Join(errors.New("the carrier has not changed"), <-changed)
	}
}

// timeTerms gives B1 a new tag, which every grant below it covers, and times from the reload until Bob has it.
func (n *internet) timeTerms(ctx context.Context, tag string, samples *[]float64) error {
	loop.Sleep(ctx, 100*time.Millisecond)
	if err := n.edit("B1", `(tags: .*\n)?domain:`, "tags: ["+tag+"]\ndomain:"); err != nil {
		return err
	}
	start, reloaded := time.Now(), make(chan error, 1)
	go func() { reloaded <- n.reload(ctx, "B1") }()
	return errors.Join(n.timeUntil(ctx, start, samples, func(s api.Status) bool {
		return !slices.ContainsFunc(s.Addresses, func(a api.Address) bool { return !a.Peering() && !slices.Contains(a.Tags, tag) })
	}), <-reloaded)
}

func (n *internet) timeUntil(ctx context.Context, start time.Time, samples *[]float64, holds func(api.Status) bool) error {
	for bob := n.Client("bob"); time.Since(start) < time.Minute; {
		if s, err := bob.Status(ctx); err != nil {
			return err
		} else if holds(s) {
			*samples = append(*samples, api.Milliseconds(time.Since(start)))
			return nil
		}
	}
	return errors.New("the news has not reached Bob")
}

func (n *internet) edit(node, pattern, with string) error {
	path := n.Path(addressing.Domain(node), "config.yaml")
	text, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	return os.WriteFile(path, regexp.MustCompile(pattern).ReplaceAllLiteral(text, []byte(with)), 0o644)
}

func (n *internet) reload(ctx context.Context, node string) error {
	_, err := n.Client(addressing.Domain(node)).Reload(ctx)
	return err
}
