package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strconv"
	"time"

	"github.com/miekg/dns"
	"github.com/prometheus/procfs"

	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/internal/testbed/stockdns"
)

// This file measures the name server. Each server has the first core, and dnsperf the last.

const (
	benchZone            = "bench.test"
	fewNames, manyNames  = 100_000, 1_000_000
	queryTime, queryFile = 3, 1_000_000 // seconds in a run; lines
)

// nameServer is one that is running.
type nameServer struct {
	name         string
	address      netip.AddrPort
	queries      string
	proofs       bool // a flood asks for signatures
	pid          int
	started      time.Duration
	rates, costs []float64
}

func writeLines(path string, count int, line func(w *bufio.Writer, i int)) error {
	file, err := os.Create(path)
	if err != nil {
		return err
	}
	w := bufio.NewWriter(file)
	for i := range count {
		line(w, i)
	}
	return errors.Join(w.Flush(), file.Close())
}

func (b *bench) writeZone(names int) (zone, queries string, err error) {
	zone, queries = filepath.Join(b.folder, fmt.Sprint(names, ".zone")), filepath.Join(b.folder, fmt.Sprint(names, ".queries"))
	return zone, queries, errors.Join(
		writeLines(zone, names, func(w *bufio.Writer, i int) {
			if i == 0 {
				fmt.Fprintf(w, "$ORIGIN %s.\n$TTL 300\n@ SOA ns hostmaster 1 3600 600 86400 60\n@ NS ns\nns AAAA ::1\n", benchZone)
			}
			for root := 1; root <= 3; root++ {
				fmt.Fprintf(w, "host%d AAAA 3fff:%d:%x:%x::1\n", i, root, i>>16, i&0xffff)
			}
		}),
		writeLines(queries, queryFile, func(w *bufio.Writer, _ int) { fmt.Fprintf(w, "host%d.%s AAAA\n", rand.IntN(names), benchZone) }))
}

// serve starts a server on the first so many cores, and waits until it answers for its last name.
func (b *bench) serve(ctx context.Context, program, zone string, names, cores int, flags ...string) (s *nameServer, stop func(), err error) {
	s = &nameServer{name: program, address: netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 53, byte(b.labs.Add(1))}), 15353)}
	folder, err := os.MkdirTemp(b.folder, program)
	if err != nil {
		return nil, nil, err
	}
	command := append([]string{b.program, "nrls", "--zone", zone, "--listen", s.address.String(), "--data", folder}, flags...)
	if program != "nira" {
		if command, err = (stockdns.Server{Folder: folder, Listen: s.address, Zone: benchZone, File: zone, Workers: cores}).Command(program); err != nil {
			return nil, nil, err
		}
	}
	start, allowed := time.Now(), fmt.Sprint("0-", cores-1)
	if s.pid, stop, err = stockdns.Start(append([]string{"taskset", "-c", allowed}, command...), filepath.Join(folder, "log")); err != nil {
		return nil, nil, err
	}
	query := new(dns.Msg).SetQuestion(fmt.Sprintf("host%d.%s.", names-1, benchZone), dns.TypeAAAA)
	for ; time.Since(start) < 2*time.Minute && loop.Sleep(ctx, 20*time.Millisecond); s.started = time.Since(start) {
		if reply, _, err := (&dns.Client{Timeout: 100 * time.Millisecond}).Exchange(query, s.address.String()); err == nil && len(reply.Answer) == 3 {
			// Knot moves its threads to cores of its own choice.
			return s, stop, exec.CommandContext(ctx, "taskset", "-a", "-p", "-c", allowed, strconv.Itoa(s.pid)).Run()
		}
	}
	stop()
	log, _ := os.ReadFile(filepath.Join(folder, "log"))
	return nil, nil, fmt.Errorf("%s does not answer: %s", program, log)
}

// dnsperf returns the rate of replies, all of which must be NOERROR.
func (s *nameServer) dnsperf(ctx context.Context, file string, flags ...string) (float64, error) {
	out, err := exec.CommandContext(ctx, "taskset", slices.Concat([]string{
		"-c", strconv.Itoa(runtime.NumCPU() - 1), "dnsperf", "-s", s.address.Addr().String(), "-p", fmt.Sprint(s.address.Port()), "-d", file,
	}, flags)...).CombinedOutput()
	found := regexp.MustCompile(`(?s)NOERROR \d+ \(100\.00%\)\n.*per second: +([0-9.]+)`).FindSubmatch(out)
	if err != nil || found == nil {
		return 0, fmt.Errorf("dnsperf against %s: %v: %.2000s", s.name, err, out) //nolint:errorlint // it may be nil
	}
	return strconv.ParseFloat(string(found[1]), 64)
}

// measure records the rate that a load reports, and what that cost the server.
func (s *nameServer) measure(load func() (float64, error)) error {
	before := s.processorTime()
	rate, err := load()
	s.rates, s.costs = append(s.rates, rate/1000), append(s.costs, 1e6*(s.processorTime()-before)/rate/queryTime)
	return err
}

// processorTime is in seconds, and covers NSD's children.
func (s *nameServer) processorTime() (seconds float64) {
	all, _ := procfs.AllProcs() // without /proc there is no figure
	for _, process := range all {
		if stat, err := process.Stat(); err == nil && stat.PGRP == s.pid {
			seconds += stat.CPUTime()
		}
	}
	return seconds
}

func (s *nameServer) peakMegabytes() float64 {
	process, _ := procfs.NewProc(s.pid) // one that has ended shows 0
	status, _ := process.NewStatus()
	return float64(status.VmHWM) / 1e6
}

func (b *bench) names(ctx context.Context) error {
	keyFile := filepath.Join(b.folder, "bench.key")
	few, fewQueries, fewErr := b.writeZone(fewNames)
	many, manyQueries, manyErr := b.writeZone(manyNames)
	if _, err := keys.CreateTSIG(keyFile, benchZone); errors.Join(err, fewErr, manyErr) != nil {
		return errors.Join(err, fewErr, manyErr)
	}
	var servers []*nameServer
	for i, program := range []string{"nira", "knotd", "nsd", "nira"} {
		zone, queries, names := few, fewQueries, fewNames
		if i == 3 {
			zone, queries, names = many, manyQueries, manyNames
		}
		s, stop, err := b.serve(ctx, program, zone, names, 1, "--key-file", keyFile)
		if stop != nil {
			defer stop()
		}
		if err != nil {
			return err
		}
		s.name, s.queries, servers = fmt.Sprintf("%s, %d names", program, names), queries, append(servers, s)
	}
	for range b.runs { // in turns, to share any drift
		for _, s := range servers {
			if err := s.measure(func() (float64, error) { return s.dnsperf(ctx, s.queries, "-l", strconv.Itoa(queryTime)) }); err != nil {
				return err
			}
		}
	}
	heading("name servers on one core: thousand queries a second")
	for _, s := range servers {
		floor(s.name, s.rates, 0)
	}
	// Where dnsperf is the slower of the two, only this tells the servers apart.
	for _, s := range servers {
		row(s.name+": µs of processor for each", s.costs, 0)
	}
	ours, large := servers[0], servers[3]
	floor("nira, % of the faster of Knot and NSD", []float64{100 * median(ours.rates) / max(median(servers[1].rates), median(servers[2].rates))}, 90)
	floor("nira at a million names, % of its rate", []float64{100 * median(large.rates) / median(ours.rates)}, 80)
	rates, err := b.updates(ctx, large, keyFile)
	floor("durable updates a second, at a million names", rates, 2000)
	row("seconds to start, at a million names", []float64{large.started.Seconds()}, 20)
	row("peak MB, at a million names, after all that", []float64{large.peakMegabytes()}, 1000)
	return err
}

// updates has 100 clients each replace the addresses of a random host.
func (b *bench) updates(ctx context.Context, s *nameServer, keyFile string) (rates []float64, err error) {
	const count = 20_000
	key, err := keys.LoadTSIG(keyFile)
	path := filepath.Join(b.folder, "updates")
	for run := 0; run < b.runs && err == nil; run++ {
		err = writeLines(path, count, func(w *bufio.Writer, i int) {
			host := rand.IntN(manyNames)
			fmt.Fprintf(w, "%s\ndelete host%d AAAA\n", benchZone, host)
			for root := 4; root <= 6; root++ {
				fmt.Fprintf(w, "add host%d 300 AAAA 3fff:%d:%x:%x::2\n", host, root, run, i)
			}
			fmt.Fprintln(w, "send")
		})
		if err == nil {
			var rate float64
			rate, err = s.dnsperf(ctx, path, "-u", "-n", "1", "-c", "100", "-y", "hmac-sha256:"+key[0].Name+":"+key[0].Secret)
			rates = append(rates, rate)
		}
	}
	return rates, err
}
