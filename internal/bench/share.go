package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/internal/stream"
)

// bottleneck has two customers, and two hosts of one of them, behind one slow link.
const bottleneck = `
forwarding: %s
domains:
  B1: {core: true}
  R1: {providers: [B1]}
  N1: {providers: [R1]}
  N2: {providers: [R1]}
  N3: {providers: [B1]}
hosts: {bob: {domain: N1}, eve: {domain: N1}, mallory: {domain: N2}, alice: {domain: N3}}
links: [{between: [%s], rate: 20mbit, queue: %s}]
`

const bottleneckRate = 20e6

// share measures one sender's TCP through a link that another floods at ten times its rate.
func (b *bench) share(ctx context.Context) error {
	for _, c := range []struct {
		title, forwarding, link, queue string
		flooder                        addressing.Domain
	}{
		{"another customer floods 20 Mbit/s: a plain queue", "kernel", "R1, B1", "plain", "mallory"},
		{"the same: fair shares", "kernel", "R1, B1", "fair", "mallory"},
		{"the same: fair shares, with XDP", "xdp", "R1, B1", "fair", "mallory"},
		{"a host of the same domain floods: fair shares", "kernel", "N1, R1", "fair", "eve"},
	} {
		heading(c.title)
		if err := b.inLab(ctx, fmt.Appendf(nil, bottleneck, c.forwarding, c.link, c.queue), func(n *internet) error {
			border, _, _ := strings.Cut(c.link, ",")
			return b.underFlood(ctx, n, addressing.Domain(border), c.flooder, c.queue == "fair")
		}); err != nil {
			return err
		}
	}
	return nil
}

func (b *bench) underFlood(ctx context.Context, n *internet, border, flooder addressing.Domain, judged bool) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	status, err := n.Client("alice").Status(ctx)
	if err = errors.Join(err, stream.Serve(ctx, n.Namespace("alice")), stream.Swallow(ctx, n.Namespace("alice"), stream.SinkPort)); err != nil {
		return err
	}
	target := status.Addresses[0].Address
	// The connection is older than the flood, which through a plain queue lets few begin.
	conn, err := stream.Dial(n.Namespace("bob"), "tcp6", target, stream.SinkPort)
	if err != nil {
		return err
	}
	defer conn.Close()
	go func() {
		for block, err := make([]byte, 1<<16), error(nil); err == nil; {
			_, err = conn.Write(block)
		}
	}()
	loop.Sleep(ctx, time.Second)
	alone, err := partOfLink(ctx, conn)
	if err != nil {
		return err
	}
	lostBefore := n.sessionsLost()
	stop, err := stream.Flood(ctx, n.Namespace(flooder), netip.AddrPortFrom(target, stream.SinkPort), 10*bottleneckRate)
	if err != nil {
		return err
	}
	var parts, answers []float64
	for range b.runs {
		part, err := partOfLink(ctx, conn)
		start := time.Now()
		if err = errors.Join(err, n.do(ctx, "exec "+string(border)+" -- nira status")); err != nil {
			return err
		}
		parts, answers = append(parts, part), append(answers, time.Since(start).Seconds()*1000)
	}
	pid, pidErr := n.pid(border)
	memory, err := resident(pid)
	aim := 0.0
	if judged {
		aim = 1
	}
	floor("the flood, in times the link's rate", []float64{stop() / bottleneckRate}, 0)
	floor("TCP before the flood, % of the link", []float64{alone}, 0)
	floor("TCP in each 2 s of the flood, % of the link", parts, 40*aim)
	row("TIPP sessions lost, counted at each end", []float64{float64(n.sessionsLost() - lostBefore)}, none*aim)
	row("nira status on the border, ms", answers, 0)
	row("the border's resident memory, MB", []float64{memory}, 0)
	return errors.Join(pidErr, err)
}

// partOfLink returns what the far end acknowledges in two seconds, as a percentage of the link's rate.
func partOfLink(ctx context.Context, conn net.Conn) (float64, error) {
	raw, err := conn.(*net.TCPConn).SyscallConn()
	if err != nil {
		return 0, err
	}
	acknowledged := func() (bytes uint64) {
		_ = raw.Control(func(fd uintptr) { // which fails only once it is closed
			info, infoErr := unix.GetsockoptTCPInfo(int(fd), unix.IPPROTO_TCP, unix.TCP_INFO)
			bytes, err = info.Bytes_acked, errors.Join(err, infoErr)
		})
		return bytes
	}
	start, before := time.Now(), acknowledged()
	loop.Sleep(ctx, 2*time.Second)
	part := 100 * 8 * float64(acknowledged()-before) / time.Since(start).Seconds() / bottleneckRate
	return part, errors.Join(err, ctx.Err())
}

func (n *internet) sessionsLost() (count int) {
	for _, border := range []addressing.Domain{"B1", "R1", "N1", "N2", "N3"} {
		log, _ := os.ReadFile(n.Path(border, "log")) // the lab is running, so it has one
		count += strings.Count(string(log), `"no session"`)
	}
	return count
}
