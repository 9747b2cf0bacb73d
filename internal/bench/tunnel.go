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
	"time"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/lab/namespace"
	"github.com/nira/nira/internal/stream"
)

// This file runs a tunnel and wireguard-go, each with its defaults, over one veth between two machines.

// tunnelPrelude is for a script on the machine $N, whose other end is $M.
const tunnelPrelude = `PATH=%[1]s:$PATH:/usr/sbin; cd %[2]s; N=%[3]d; M=$((3-N)); export NIRA_SOCKET=$PWD/$N.sock
await() { for _ in $(seq 200); do "$@" >/dev/null 2>&1 && return; sleep 0.05; done; "$@"; }
`

const (
	startBorder = `ip link set lo up; ip link set wan up; ip address add 192.0.2.$N/24 dev wan
nira keys create $N.pem; umask 077; wg genkey | tee $N.wg | wg pubkey >$N.pub
printf 'domain: D%s\nkey_file: %s.pem\ndata: data%s\nsocket: %s.sock\n' $N $N $N $N >$N.yaml
[ $N = 2 ] || echo 'core: {prefix: "3fff:a::/32", as: 65001}' >>$N.yaml
nira border --config $N.yaml >$N.log 2>&1 &
await nira status`
	// Its control socket is in /run, which is the script's own.
	startWireGuard = `mount -t tmpfs none /run; wireguard-go -f wg0 >$N.wglog 2>&1 &
await ip link show wg0; await wg set wg0 listen-port 51820 private-key $N.wg peer $(cat $M.pub) allowed-ips fd00::/64 endpoint 192.0.2.$M:51820
ip address add fd00::$N/64 dev wg0 nodad; ip link set wg0 up`
)

func (b *bench) tunnel(ctx context.Context) (err error) {
	for _, program := range []string{"wireguard-go", "wg"} {
		if _, err := exec.LookPath(program); err != nil {
			return fmt.Errorf("%w; install wireguard-go and wireguard-tools", err)
		}
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var ends []namespace.Namespace
	defer func() {
		err = errors.Join(err, namespace.Empty(ends))
		for _, end := range ends {
			err = errors.Join(err, end.Remove())
		}
	}()
	for _, name := range []string{"provider.netns", "customer.netns"} {
		end := namespace.Namespace(filepath.Join(b.folder, name))
		if err := end.Create(); err != nil {
			return err
		}
		ends = append(ends, end)
	}
	if err := b.joinByTunnels(ctx, ends); err != nil {
		return err
	} else if err := stream.Serve(ctx, ends[0]); err != nil {
		return err
	}
	var rates, trips [2][]float64
	for run := 0; run < b.runs && ctx.Err() == nil; run++ {
		for i, to := range []netip.Addr{netip.MustParseAddr("3fff:a::1"), netip.MustParseAddr("fd00::1")} {
			trip, tripErr := roundTrip(ends[1], to)
			rate, err := delivered(ends[1], to)
			if err = errors.Join(err, tripErr); err != nil {
				return err
			}
			rates[i], trips[i] = append(rates[i], rate), append(trips[i], trip)
		}
	}
	heading("a tunnel over IPv4, both ends on this machine")
	floor("bulk TCP, Mbit/s", rates[0], 0)
	floor("    wireguard-go", rates[1], 0)
	floor("% of wireguard-go", pairwise(rates[0], rates[1], func(ours, theirs float64) float64 { return 100 * ours / theirs }), 50)
	row("idle round trip, µs", trips[0], 0)
	row("    wireguard-go", trips[1], 0)
	return nil
}

func (b *bench) joinByTunnels(ctx context.Context, ends []namespace.Namespace) error {
	program, err := filepath.Abs(b.program)
	folder := filepath.Join(b.folder, "tunnel")
	if err = errors.Join(err, os.Mkdir(folder, 0o700)); err != nil {
		return err
	} else if err := errors.Join(os.Symlink(program, filepath.Join(folder, "nira")), ends[0].Run(func() error { return addVeth("wan", "wan", ends[1], 0) })); err != nil {
		return err
	}
	for _, step := range []struct {
		end    int
		script string
	}{
		{1, startBorder}, {2, startBorder}, {1, startWireGuard}, {2, startWireGuard},
		{1, "nira tunnel invite D2 >invitation"},
		// A border has no route for a program that names no source.
		{2, `nira tunnel accept - <invitation; await ping -c 1 -W 1 -I 3fff:a:100::1 3fff:a::1; await ping -c 1 -W 1 fd00::1
ip route add 3fff:a::1 dev $(nira tunnel list | grep -o 'nira-t[0-9a-f]*')`},
	} {
		if err := ends[step.end-1].Run(func() error {
			out, err := exec.CommandContext(ctx, "unshare", "--mount", "sh", "-ec", fmt.Sprintf(tunnelPrelude, folder, folder, step.end)+step.script).CombinedOutput()
			if err != nil {
				err = fmt.Errorf("%s: %w: %s", step.script, err, out)
			}
			return err
		}); err != nil {
			return err
		}
	}
	return nil
}

// delivered returns the Mbit/s of two seconds of TCP, up to the sink's close.
func delivered(from namespace.Namespace, to netip.Addr) (float64, error) {
	conn, err := stream.Dial(from, "tcp6", to, stream.SinkPort)
	if err != nil {
		return 0, err
	}
	defer conn.Close()
	start, total, block := time.Now(), 0, make([]byte, 1<<20)
	for err = conn.SetDeadline(start.Add(time.Minute)); err == nil && time.Since(start) < 2*time.Second; total += len(block) {
		_, err = conn.Write(block)
	}
	if err = errors.Join(err, conn.(*net.TCPConn).CloseWrite()); err == nil {
		_, err = io.Copy(io.Discard, conn)
	}
	return float64(total) * 8 / 1e6 / time.Since(start).Seconds(), err
}

// roundTrip returns the median of some, in µs.
func roundTrip(from namespace.Namespace, to netip.Addr) (float64, error) {
	conn, err := stream.Dial(from, "tcp6", to, stream.Port)
	if err != nil {
		return 0, err
	}
	defer conn.Close()
	var samples []float64
	for err = conn.SetDeadline(time.Now().Add(time.Minute)); err == nil && len(samples) < 200; {
		start := time.Now()
		if _, err = conn.Write([]byte{0}); err == nil {
			_, err = conn.Read([]byte{0})
		}
		samples = append(samples, 1000*api.Milliseconds(time.Since(start)))
	}
	return median(samples), err
}
