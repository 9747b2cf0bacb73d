package main

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"syscall"
	"time"

	"github.com/nira/nira/internal/sim/study"
)

// simulator times whole runs of "nira sim", from reading the file to the last experiment.
func (b *bench) simulator(ctx context.Context) error {
	fmt.Printf("\n%-58s %9s %9s %9s %9s\n", "nira sim, with a budget of 8", "links", "s", "µs a link", "MB")
	for _, domains := range []int{20_000, 40_000, 80_000} {
		text, err := exec.CommandContext(ctx, b.program, "sim", "generate", strconv.Itoa(domains)).Output()
		path := filepath.Join(b.folder, "generated.txt")
		if err == nil {
			err = os.WriteFile(path, text, 0o600)
		}
		if err == nil {
			err = b.simulate(ctx, fmt.Sprint(domains, " generated domains"), path)
		}
		if err != nil {
			return err
		}
	}
	if b.caida == "" {
		fmt.Println("  CAIDA's files are left out; give their folder as CAIDA=")
		return nil
	}
	for _, name := range []string{"20040101.as-rel.txt", "20250901.as-rel2.txt.bz2"} {
		if err := b.simulate(ctx, name, filepath.Join(b.caida, name)); err != nil {
			return err
		}
	}
	return nil
}

func (b *bench) simulate(ctx context.Context, name, path string) error {
	const mostSeconds, mostMegabytes = 60, 4000
	command, start := exec.CommandContext(ctx, b.program, "sim", path, "--core", "top:167", "--budget", "8", "--json"), time.Now()
	out, err := command.Output()
	seconds := time.Since(start).Seconds()
	var r study.Report
	if err == nil {
		err = json.Unmarshal(out, &r)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	links, megabytes := r.TransitLinks+r.Peerings, float64(command.ProcessState.SysUsage().(*syscall.Rusage).Maxrss)*1024/1e6
	fmt.Printf("  %-56s %9d %9.1f %9.1f %9.0f  %s\n", name, links, seconds, 1e6*seconds/float64(links), megabytes, verdict(seconds <= mostSeconds && megabytes <= mostMegabytes))
	return nil
}
