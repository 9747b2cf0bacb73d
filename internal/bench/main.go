// Command bench measures the built program in real labs, and prints each figure
// beside its target. "make bench" runs it.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"regexp"
	"runtime"
	"slices"
	"sync/atomic"
	"syscall"

	"golang.org/x/sys/unix"
)

// bench is one run.
type bench struct {
	program string
	runs    int
	peer    bool
	caida   string
	folder  string
	labs    atomic.Int32
}

func main() {
	b := &bench{}
	flag.StringVar(&b.program, "nira", "bin/nira", "the program to measure")
	flag.IntVar(&b.runs, "runs", 10, "how often to make each fault")
	flag.BoolVar(&b.peer, "bird", true, "measure BIRD too")
	flag.StringVar(&b.caida, "caida", "", "the folder of CAIDA's relationship files")
	only := flag.String("only", "", "a regular expression for the parts to run")
	standIns := flag.Int("stand-ins", 0, "for the bench's own use: be so many customers")
	key := flag.String("key", "", "their key's file")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGPIPE)
	var err error
	if *standIns > 0 {
		err = runStandIns(ctx, *standIns, *key)
	} else {
		err = b.run(ctx, *only)
	}
	if stop(); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func (b *bench) run(ctx context.Context, only string) error {
	selected, err := regexp.Compile(only)
	if err != nil {
		return err
	}
	if b.folder, err = os.MkdirTemp("", "nira-bench"); err != nil {
		return err
	}
	defer os.RemoveAll(b.folder)
	var system unix.Utsname
	_ = unix.Uname(&system) // cannot fail
	fmt.Printf("%d cores, Linux %s, %s\n", runtime.NumCPU(), unix.ByteSliceToString(system.Release[:]), runtime.Version())
	for _, part := range []struct {
		name string
		run  func(context.Context) error
	}{
		{"failover", b.failover}, {"distant", b.distant}, {"redundant", b.redundant}, {"steady", b.steadiness}, {"bulk", b.throughput},
		{"honest", b.honest}, {"bottleneck", b.bottleneck}, {"sealed", b.sealed},
		{"crowd", b.crowd}, {"ping", b.pingRecovery}, {"start", b.startUp}, {"memory", b.memory}, {"sim", b.simulator}, {"names", b.names},
		{"signed", b.signed}, {"cores", b.cores}, {"page", b.page}, {"forward", b.forwarding}, {"customers", b.customers},
		{"signatures", b.signatures}, {"modules", b.modules}, {"uplinks", b.uplinks}, {"tunnel", b.tunnel},
		{"share", b.share}, {"protected", b.protected}, {"rules", b.rules}, {"effect", b.effect},
		{"repair", b.repair}, {"classes", b.classes}, {"converge", b.convergence},
	} {
		if selected.MatchString(part.name) && ctx.Err() == nil {
			if failure := part.run(ctx); failure != nil {
				err = errors.Join(err, fmt.Errorf("%s: %w", part.name, failure))
			}
		}
	}
	return err
}

func heading(title string) {
	fmt.Printf("\n%-58s %9s %9s %9s\n", title, "median", "worst", "target")
}

// none is the target of a count that must be 0.
const none = 1e-9

// row prints samples, of which the worst must not pass the target, unless that is 0.
func row(name string, samples []float64, target float64) {
	judgement := ""
	if target > 0 {
		judgement = fmt.Sprintf("%9.1f  %s", target, verdict(slices.Max(samples) <= target))
	}
	fmt.Printf("  %-56s %9.1f %9.1f %s\n", name, median(samples), slices.Max(samples), judgement)
}

// floor is row for samples whose median must reach the target.
func floor(name string, samples []float64, target float64) {
	judgement := ""
	if len(samples) == 0 {
		return
	} else if target > 0 {
		judgement = fmt.Sprintf("%9.1f  median %s", target, verdict(median(samples) >= target))
	}
	fmt.Printf("  %-56s %9.1f %9.1f %s\n", name, median(samples), slices.Min(samples), judgement)
}

func verdict(met bool) string {
	if met {
		return "met"
	}
	return "MISSED"
}

func median(samples []float64) float64 {
	if len(samples) == 0 {
		return 0
	}
	sorted := slices.Sorted(slices.Values(samples))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}
