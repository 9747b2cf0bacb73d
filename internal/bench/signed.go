package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"path/filepath"
	"strconv"
	"time"

	"github.com/miekg/dns"

	"github.com/nira/nira/internal/loop"
)

// floodRate is how many new names a second the flood asks for: more than one core could sign.
const floodRate = 40_000

// signed compares a zone that is signed with the same one that is not.
func (b *bench) signed(ctx context.Context) error {
	zone, queries, err := b.writeZone(fewNames)
	everyName := filepath.Join(b.folder, "every.queries")
	if err = errors.Join(err, writeLines(everyName, fewNames, func(w *bufio.Writer, i int) { fmt.Fprintf(w, "host%d.%s AAAA\n", i, benchZone) })); err != nil {
		return err
	}
	var servers []*nameServer
	for _, flags := range [][]string{nil, {"--sign"}} {
		s, stop, err := b.serve(ctx, "nira", zone, fewNames, 1, flags...)
		if stop != nil {
			defer stop()
		}
		if err != nil {
			return err
		}
		servers = append(servers, s)
	}
	first, err := servers[1].dnsperf(ctx, everyName, "-D", "-n", "1")
	if err != nil {
		return err
	}
	heading("signed answers on one core: thousand queries a second")
	floor("each name for the first time", []float64{first / 1000}, 0)
	if err := b.compareSigned(ctx, servers[0], servers[1], queries); err != nil {
		return err
	}
	row("peak MB, not signed", []float64{servers[0].peakMegabytes()}, 0)
	row("peak MB, signed, after the floods", []float64{servers[1].peakMegabytes()}, 0)
	return nil
}

// compareSigned uses the cheaper client too, since dnsperf is slower than either server.
func (b *bench) compareSigned(ctx context.Context, plain, signed *nameServer, queries string) error {
	dnsperf := func(s *nameServer, flags ...string) (float64, error) {
		return s.dnsperf(ctx, queries, append(flags, "-l", strconv.Itoa(queryTime))...)
	}
	bursts := func(s nameServer, proofs bool) (float64, error) {
		s.proofs = proofs
		return s.flood(ctx)
	}
	flooded := func(s *nameServer) (float64, error) {
		stop, err := s.invent(ctx)
		if err != nil {
			return 0, err
		}
		defer stop()
		return dnsperf(s, "-D", "-t", "1") // or each lost query would hold its place for the rest of the run
	}
	turns := []struct {
		name string
		load func() (float64, error)
	}{
		{"dnsperf, not signed", func() (float64, error) { return dnsperf(plain, "-e") }},
		{"dnsperf, signed", func() (float64, error) { return dnsperf(signed, "-D") }},
		{"bursts, not signed", func() (float64, error) { return bursts(*plain, false) }},
		{"bursts, signed", func() (float64, error) { return bursts(*signed, true) }},
		{"bursts, signed, asked without DO", func() (float64, error) { return bursts(*signed, false) }},
		{"dnsperf, not signed, beside a flood of new names", func() (float64, error) { return flooded(plain) }},
		{"dnsperf, signed, beside a flood of new names", func() (float64, error) { return flooded(signed) }},
	}
	rates := make([][]float64, len(turns))
	for range b.runs { // in turns, to share any drift
		for i, turn := range turns {
			rate, err := turn.load()
			if rates[i] = append(rates[i], rate/1000); err != nil {
				return err
			}
		}
	}
	for i, turn := range turns {
		floor(turn.name, rates[i], 0)
	}
	for i, client := range []string{"dnsperf", "bursts"} {
		var shares []float64
		for run, unsigned := range rates[2*i] {
			shares = append(shares, 100*rates[2*i+1][run]/unsigned)
		}
		floor(client+": repeated signed answers, % of the unsigned rate", shares, 70)
	}
	return nil
}

// invent asks for signed denials of ever new names, until it is told to stop. It reads no reply.
func (s *nameServer) invent(ctx context.Context) (stop func(), err error) {
	conn, err := new(net.Dialer).DialContext(ctx, "udp", s.address.String())
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(ctx)
	go func() {
		defer conn.Close()
		for start, sent := time.Now(), 0; loop.Sleep(ctx, time.Millisecond); {
			for ; sent < int(floodRate*time.Since(start).Seconds()) && ctx.Err() == nil; sent++ {
				query, _ := new(dns.Msg).SetQuestion(fmt.Sprintf("absent%x.%s.", rand.Uint64(), benchZone), dns.TypeAAAA).SetEdns0(1232, true).Pack()
				_, _ = conn.Write(query) // if the server has gone, dnsperf says so
			}
		}
	}()
	return cancel, nil
}
