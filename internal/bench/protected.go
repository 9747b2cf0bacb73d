package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/nira/nira/internal/lab/namespace"
	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/internal/stream"
)

// This file runs protected tunnels, and then plain ones, from two customers to a hub. D1 is the
// hub, D2 sends, and D3 is behind a link so slow that a flow to it stalls.

const (
	startStarBorder = `ip link set lo up; nira keys create $N.pem
printf 'domain: D%s\nkey_file: %s.pem\ndata: data%s\nsocket: %s.sock\n' $N $N $N $N >$N.yaml
[ $N != 1 ] || echo 'core: {prefix: "3fff:a::/32", as: 65001}' >>$N.yaml
nira border --config $N.yaml >$N.log 2>&1 & echo $! >$N.pid
await nira status`
	joinStar = `ip link set wan up; ip address add 192.0.$N.2/24 dev wan; nira tunnel accept - <invitation
ip route add 3fff:a::/32 dev $(nira tunnel list | grep -o 'nira-t[0-9a-f]*'); await ping -c 1 -W 1 3fff:a::1`
	// Segmentation comes first, so that packets are lost one by one.
	loseOnArrival = `ip link set %[1]s gso_max_segs 1
nft 'table ip loss { chain gate { type filter hook input priority 0; iifname "%[1]s" numgen random mod 100 < 5 drop; }; }'`
	// The flood is at twice the rate of the sender's link.
	senderLink, slowLink, floodPerMillisecond = "rate 20mbit burst 16k latency 20ms", "rate 200kbit burst 4k limit 30k", 4
)

// star is three machines, the first of which has a veth to each other.
type star struct {
	ctx    context.Context
	folder string
	ends   []namespace.Namespace
	runs   int
}

// tunnelFigures are samples, of one kind of tunnel.
type tunnelFigures struct{ bulk, trip, lost, lossyBulk, alone, beside, memory []float64 }

func (b *bench) protected(ctx context.Context) error {
	var ours, plain tunnelFigures
	if err := errors.Join(b.measureStar(ctx, "--protected", &ours), b.measureStar(ctx, "", &plain)); err != nil {
		return err
	}
	kept := func(f tunnelFigures) []float64 {
		return pairwise(f.beside, f.alone, func(beside, alone float64) float64 { return 100 * beside / alone })
	}
	heading("a protected tunnel, all ends on this machine")
	for _, line := range []struct {
		print       func(string, []float64, float64)
		name        string
		ours, plain []float64
		target      float64
	}{
		{floor, "bulk TCP, Mbit/s", ours.bulk, plain.bulk, 0},
		{row, "idle round trip, µs", ours.trip, plain.trip, 0},
		{row, "5% loss each way: UDP echoes lost, per 1,000", ours.lost, plain.lost, none},
		{floor, "5% loss each way: bulk TCP, Mbit/s", ours.lossyBulk, plain.lossyBulk, 0},
		{floor, "20 Mbit/s link: TCP alone, Mbit/s", ours.alone, plain.alone, 0},
		{floor, "beside a stalled flood, % of that", kept(ours), kept(plain), 90},
		{row, "the flooded border's memory, MB", ours.memory, plain.memory, 0},
	} {
		line.print(line.name, line.ours, line.target)
		line.print("    not protected", line.plain, 0)
	}
	return nil
}

func (b *bench) measureStar(ctx context.Context, flags string, f *tunnelFigures) (err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	s := &star{ctx: ctx, folder: filepath.Join(b.folder, "star"+flags), runs: min(b.runs, 5)}
	defer func() {
		err = errors.Join(err, namespace.Empty(s.ends))
		for _, end := range s.ends {
			err = errors.Join(err, end.Remove())
		}
	}()
	if err := s.build(b.program, flags); err != nil {
		return err
	}
	hub := netip.MustParseAddr("3fff:a::1")
	bulk := func() (float64, error) { return delivered(s.ends[1], hub) }
	steady := func() (float64, error) { return s.arrivingRate(hub) }
	for _, step := range []func() error{
		func() error { return s.sample(&f.trip, func() (float64, error) { return roundTrip(s.ends[1], hub) }) },
		func() error { return s.sample(&f.bulk, bulk) },
		func() error {
			return errors.Join(s.sh(1, fmt.Sprintf(loseOnArrival, "to2")), s.sh(2, fmt.Sprintf(loseOnArrival, "wan")))
		},
		func() error { return s.sample(&f.lost, func() (float64, error) { return s.lostEchoes(hub) }) },
		func() error { return s.sample(&f.lossyBulk, steady) },
		func() error {
			return errors.Join(s.sh(1, "nft delete table ip loss; tc qdisc add dev to3 root tbf "+slowLink), s.sh(2, "nft delete table ip loss; tc qdisc add dev wan root tbf "+senderLink))
		},
		func() error { return s.sample(&f.alone, steady) },
		func() error { return s.flood(netip.MustParseAddr("3fff:a:200::1")) },
		func() error { return s.sample(&f.beside, steady) },
		func() error { return s.sample(&f.memory, s.senderMemory) },
	} {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}

func (s *star) build(program, flags string) error {
	program, err := filepath.Abs(program)
	if err = errors.Join(err, os.Mkdir(s.folder, 0o700), os.Symlink(program, filepath.Join(s.folder, "nira"))); err != nil {
		return err
	}
	for n := 1; n <= 3; n++ {
		end := namespace.Namespace(filepath.Join(s.folder, fmt.Sprint(n, ".netns")))
		if err := end.Create(); err != nil {
			return err
		}
		s.ends = append(s.ends, end)
		if err := s.sh(n, startStarBorder); err != nil {
			return err
		} else if n == 1 {
			continue
		}
		if err := s.sh(1, fmt.Sprintf(`ip link add name to%[1]d up type veth peer name wan netns %s; ip address add 192.0.%[1]d.1/24 dev to%[1]d
nira tunnel invite D%[1]d --address 192.0.%[1]d.1 %[3]s >invitation`, n, end, flags)); err != nil {
			return err
		} else if err := s.sh(n, joinStar); err != nil {
			return err
		}
	}
	return stream.Serve(s.ctx, s.ends[0])
}

func (s *star) sh(n int, script string) error {
	return s.ends[n-1].Run(func() error {
		out, err := exec.CommandContext(s.ctx, "sh", "-ec", fmt.Sprintf(tunnelPrelude, s.folder, s.folder, n)+script).CombinedOutput()
		if err != nil {
			err = fmt.Errorf("%s: %w: %s", script, err, out)
		}
		return err
	})
}

func (s *star) sample(into *[]float64, measure func() (float64, error)) error {
	for range s.runs {
		value, err := measure()
		if err = errors.Join(err, s.ctx.Err()); err != nil {
			return err
		}
		*into = append(*into, value)
	}
	return nil
}

// lostEchoes returns how many in 1,000 do not come back, of two seconds of them.
func (s *star) lostEchoes(to netip.Addr) (float64, error) {
	echoes, err := stream.Start(s.ends[1], stream.UDP, to)
	if err != nil {
		return 0, err
	}
	time.Sleep(2 * time.Second)
	result := echoes.Stop(500 * time.Millisecond)
	return 1000 * float64(result.Sent-result.Received) / float64(result.Sent), nil
}

// arrivingRate returns the Mbit/s that the hub reads from a TCP sender, in the two seconds after its first.
func (s *star) arrivingRate(to netip.Addr) (float64, error) {
	var listener net.Listener
	if err := s.ends[0].Run(func() (err error) { listener, err = net.Listen("tcp6", ":0"); return err }); err != nil {
		return 0, err
	}
	defer listener.Close()
	sender, err := stream.Dial(s.ends[1], "tcp6", to, uint16(listener.Addr().(*net.TCPAddr).Port))
	if err != nil {
		return 0, err
	}
	defer sender.Close()
	_ = sender.(*net.TCPConn).SetLinger(0) // what is unsent must not reach into the next sample
	go func() {
		for block, err := make([]byte, 1<<16), error(nil); err == nil; {
			_, err = sender.Write(block)
		}
	}()
	receiver, err := listener.Accept()
	if err != nil {
		return 0, err
	}
	defer receiver.Close()
	defer sender.Close() // first, since SIGPIPE would end the bench
	var bytes int64
	for _, lasts := range []time.Duration{time.Second, 2 * time.Second} {
		_ = receiver.SetReadDeadline(time.Now().Add(lasts)) // never fails
		if bytes, err = io.Copy(io.Discard, receiver); !errors.Is(err, os.ErrDeadlineExceeded) {
			return 0, errors.Join(errors.New("the transfer has ended"), err)
		}
	}
	return float64(bytes) * 8 / 2e6, nil
}

// flood sends UDP until the context ends.
func (s *star) flood(to netip.Addr) error {
	conn, err := stream.Dial(s.ends[1], "udp6", to, 9)
	if err != nil {
		return err
	}
	go func() {
		defer conn.Close()
		for start, sent, payload := time.Now(), int64(0), make([]byte, 1200); loop.Sleep(s.ctx, time.Millisecond); {
			for ; sent < floodPerMillisecond*time.Since(start).Milliseconds(); sent++ {
				_, _ = conn.Write(payload) // as if lost
			}
		}
	}()
	return nil
}

// senderMemory returns what is resident, in MB.
func (s *star) senderMemory() (float64, error) {
	text, err := os.ReadFile(filepath.Join(s.folder, "2.pid"))
	if err != nil {
		return 0, err
	}
	pid, err := strconv.Atoi(strings.TrimSpace(string(text)))
	if err != nil {
		return 0, err
	}
	return resident(pid)
}
