package main

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"time"

	"github.com/prometheus/procfs"
	"github.com/vishvananda/netlink"

	"github.com/nira/nira/internal/kernel"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/lab/namespace"
	"github.com/nira/nira/internal/loop"
)

// This file is one border with many customers, each on a link of its own.

const provider = "domains:\n  B1: {core: true}\n  B2: {core: true}\n  R1: {providers: [B1, B2]}\n"

func (b *bench) customers(ctx context.Context) error {
	for _, c := range []struct {
		count            int
		up, memory, told float64
	}{{1000, 30, 500, 500}, {count: 6686}} {
		heading(fmt.Sprintf("one border with %d customers", c.count))
		var f providerFigures
		outside := namespace.Namespace(filepath.Join(b.folder, fmt.Sprint("customers", c.count)))
		err := b.inLab(ctx, []byte(provider), func(n *internet) error {
			if err := cmp.Or(n.Kill("R1"), outside.Create()); err != nil {
				return err
			} else if err := n.addCustomers(outside, c.count); err != nil {
				return err
			}
			return f.measure(ctx, n, outside, c.count, b.runs)
		})
		// After the lab: while the kernel removes so many links, no daemon can end.
		if err := cmp.Or(err, outside.Remove()); err != nil {
			return err
		}
		row("from its start until all have their addresses, s", []float64{f.up}, c.up)
		row("from an upstream's lost carrier until all know, ms", f.told, c.told)
		row("peak resident memory, MB", []float64{f.memory}, c.memory)
		row("idle, % of a core", []float64{f.idle}, 0)
		row("customers' links that it took for down", []float64{f.lost}, none)
	}
	return nil
}

// addCustomers cables them to R1, and adds them to its configuration.
func (n *internet) addCustomers(outside namespace.Namespace, count int) error {
	const firstIndex = 100_000
	own, err := keys.Load(n.Path("R1", "key.pem"))
	var key keys.Public
	// The lower key decides between connections that cross, and stand-ins cannot.
	for err == nil && bytes.Compare(key[:], own[ed25519.SeedSize:]) <= 0 {
		_ = os.Remove(string(outside) + ".pem") // of the last try
		key, err = keys.Create(string(outside) + ".pem")
	}
	entries := []string{"neighbours:"}
	err = cmp.Or(err, outside.Run(func() error {
		err := kernel.Sysctl("ipv6/conf/default/addr_gen_mode", "1")
		for i := 0; i < count && err == nil; i++ {
			name := customerName(i)
			entries = append(entries, fmt.Sprintf(`- {name: %s, interface: %[1]s, address: "%s", relationship: customer, key: %q}`, name, linkLocal(i+1, 2), key))
			err = cmp.Or(addVeth(name, name, n.Namespace("R1"), firstIndex+i), enable(name, i+1, 2))
			// A customer on a machine of its own would not search thousands of links for the border.
			border := &net.IPNet{IP: linkLocal(i+1, 1).AsSlice(), Mask: net.CIDRMask(128, 128)}
			err = cmp.Or(err, netlink.RouteAdd(&netlink.Route{LinkIndex: firstIndex + i, Dst: border}))
		}
		return err
	}), n.Namespace("R1").Run(func() (err error) {
		for i := 0; i < count && err == nil; i++ {
			err = enable(customerName(i), i+1, 1)
		}
		return err
	}))
	path := n.Path("R1", "config.yaml")
	text, readErr := os.ReadFile(path)
	edited := regexp.MustCompile(`slot_bits: \d+`).ReplaceAllString(strings.Replace(string(text), entries[0], strings.Join(entries, "\n"), 1), "slot_bits: 14")
	return cmp.Or(err, readErr, os.RemoveAll(n.Path("R1", "border.db")), os.WriteFile(path, []byte(edited), 0o600))
}

func customerName(i int) string { return fmt.Sprint("c", i) }

type providerFigures struct {
	up, memory, idle, lost float64
	told                   []float64
}

func (f *providerFigures) measure(ctx context.Context, n *internet, outside namespace.Namespace, count, runs int) error {
	ctx, cancel := context.WithTimeout(ctx, 5*time.Minute)
	defer cancel()
	self, err := os.Executable()
	standIns := exec.CommandContext(ctx, self, "-stand-ins", fmt.Sprint(count), "-key", string(outside)+".pem")
	standIns.Stderr = os.Stderr
	news, pipeErr := standIns.StdoutPipe()
	if err := cmp.Or(err, pipeErr, outside.Run(standIns.Start)); err != nil {
		return err
	}
	defer func() { cancel(); _ = standIns.Wait() }() // it is killed
	lines := bufio.NewScanner(news)
	// timed returns how long after an action every customer has so many chains that work.
	timed := func(working int, action func() error) (time.Duration, error) {
		start := time.Now()
		err := action()
		for err == nil && lines.Scan() {
			var have int
			var at int64
			if _, err = fmt.Sscan(lines.Text(), &have, &at); have == working && at > start.UnixNano() {
				return time.Unix(0, at).Sub(start), err
			}
		}
		return 0, cmp.Or(err, errors.New("the customers have not all heard"))
	}
	lines.Scan() // they are listening
	up, err := timed(2, func() error { return n.do(ctx, "start R1") })
	for f.up = up.Seconds(); err == nil && len(f.told) < runs && loop.Sleep(ctx, 2*time.Second); {
		var told time.Duration
		if told, err = timed(1, func() error { return n.Cut("B1", "R1", false) }); err == nil {
			_, err = timed(2, func() error { return n.Heal() })
		}
		f.told = append(f.told, told.Seconds()*1000)
	}
	return cmp.Or(err, f.readProcess(ctx, n))
}

func (f *providerFigures) readProcess(ctx context.Context, n *internet) error {
	const period = 5 * time.Second
	pid, err := n.pid("R1")
	process, procErr := procfs.NewProc(pid)
	loop.Sleep(ctx, 2*time.Second)
	before, beforeErr := process.Stat()
	loop.Sleep(ctx, period)
	after, afterErr := process.Stat()
	status, statusErr := process.NewStatus()
	f.idle, f.memory = 100*(after.CPUTime()-before.CPUTime())/period.Seconds(), float64(status.VmHWM)/1e6
	log, logErr := os.ReadFile(n.Path("R1", "log"))
	f.lost = float64(bytes.Count(log, []byte(`"link down" neighbour=c`)))
	return cmp.Or(err, procErr, beforeErr, afterErr, statusErr, logErr)
}
