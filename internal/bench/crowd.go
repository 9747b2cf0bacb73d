package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"strings"
	"sync/atomic"
	"time"

	"github.com/prometheus/procfs"
	"github.com/vishvananda/netlink"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/lab/namespace"
	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/internal/stream"
)

// crowd measures Bob's agent while he sends a packet a second to each peer.
func (b *bench) crowd(ctx context.Context) error {
	const peers, span = 200, 10 * time.Second
	fmt.Printf("\n%-58s %9s %9s %9s %9s %9s\n", "Bob's agent, by its active peers", "CPU, %", "each", "MB", "probes", "lost")
	var hosts strings.Builder
	for i := range peers {
		fmt.Fprintf(&hosts, "  h%d: {domain: N3}\n", i)
	}
	// The others stand for other machines, so they get the cheapest scheduler. Bob is restarted as he would run.
	_ = os.Setenv("GOMAXPROCS", "1") // the name is valid
	defer os.Unsetenv("GOMAXPROCS")  //nolint:errcheck // likewise
	return b.echoing(ctx, figure2+hosts.String(), func(n *internet, _ netip.Addr) error {
		ctx, cancel := context.WithTimeout(ctx, 3*time.Minute)
		defer cancel()
		if err := errors.Join(os.Unsetenv("GOMAXPROCS"), n.Kill("bob"), n.do(ctx, "start bob"), n.pinNeighbours("N3"), n.favour("bob")); err != nil {
			return err
		}
		active := 0
		var lost atomic.Int64
		for _, count := range []int{0, 20, peers} {
			for ; active < count; active++ {
				if err := n.chatter(ctx, addressing.Domain(fmt.Sprint("h", active)), &lost); err != nil {
					return err
				}
			}
			loop.Sleep(ctx, 10*time.Second)
			lost.Store(0)
			before, err := n.usage(ctx)
			loop.Sleep(ctx, span)
			after, laterErr := n.usage(ctx)
			if err := errors.Join(err, laterErr); err != nil {
				return err
			}
			cpu := 100 * (after.seconds - before.seconds) / span.Seconds()
			fmt.Printf("  %-56d %9.1f %9.2f %9.1f %9.0f %9d\n", count, cpu, cpu/float64(max(1, count)), after.megabytes, after.probes-before.probes, lost.Load())
		}
		return nil
	})
}

// pinNeighbours fills in the neighbour caches of a LAN. All namespaces share one
// cache of 1,024 learned entries, which 200 real machines would not.
func (n *internet) pinNeighbours(domain addressing.Domain) error {
	status, err := n.Status()
	pin := func(device string, addr net.IP, mac net.HardwareAddr) error {
		link, err := netlink.LinkByName(device)
		if err != nil {
			return err
		}
		return netlink.NeighSet(&netlink.Neigh{LinkIndex: link.Attrs().Index, State: netlink.NUD_PERMANENT, IP: addr, HardwareAddr: mac})
	}
	for _, lan := range status.LANs {
		if lan.A != domain {
			continue
		}
		var host, border *net.Interface
		var addresses []net.Addr
		err = errors.Join(err,
			n.Namespace(domain).Run(func() (err error) { border, err = net.InterfaceByName("lan"); return err }),
			n.Namespace(lan.B).Run(func() (err error) {
				if host, err = net.InterfaceByName("eth0"); err == nil && border != nil {
					addresses, err = host.Addrs()
					err = errors.Join(err, pin("eth0", net.ParseIP("fe80::1"), border.HardwareAddr))
				}
				return err
			}),
			n.Namespace(domain).Run(func() (err error) {
				for _, a := range addresses {
					err = errors.Join(err, pin("lan", a.(*net.IPNet).IP, host.HardwareAddr))
				}
				return err
			}))
	}
	return err
}

// favour runs a node's daemon ahead of the rest. On a machine of its own it would
// not queue for a processor behind 200 others.
func (n *internet) favour(node addressing.Domain) error {
	pid, err := n.pid(node)
	if err != nil {
		return err
	}
	return namespace.Favour(pid)
}

// chatter starts the packets to one peer, and counts those that get no echo.
func (n *internet) chatter(ctx context.Context, host addressing.Domain, lost *atomic.Int64) error {
	found, err := n.Client("bob").Resolve(ctx, string(host))
	if err = errors.Join(err, stream.Serve(ctx, n.Namespace(host))); err != nil {
		return err
	}
	conn, err := stream.Dial(n.Namespace("bob"), "udp6", found.Address, stream.Port)
	if err != nil || !found.Agent {
		return errors.Join(err, fmt.Errorf("no channel to %s", host))
	}
	go func() {
		defer conn.Close()
		loop.Sleep(ctx, rand.N(time.Second))
		for message, next := make([]byte, 64), time.Now(); loop.Sleep(ctx, time.Until(next)); {
			next = next.Add(time.Second)
			_ = conn.SetDeadline(next)
			_, _ = conn.Write(message) // a failure shows as a lost echo
			if _, err := conn.Read(message); err != nil {
				lost.Add(1)
			}
		}
	}()
	return nil
}

type usage struct{ seconds, megabytes, probes float64 }

func (n *internet) usage(ctx context.Context) (u usage, err error) {
	pid, err := n.pid("bob")
	if err != nil {
		return u, err
	}
	process, err := procfs.NewProc(pid)
	if err != nil {
		return u, err
	}
	stat, err := process.Stat()
	metrics, metricsErr := n.shell(ctx, "bob", "curl -sS --unix-socket $NIRA_SOCKET http://nira/metrics | grep ^nira_agent_probes_total")
	_, scanErr := fmt.Sscanf(metrics, "nira_agent_probes_total %g", &u.probes)
	u.seconds, u.megabytes = stat.CPUTime(), float64(stat.ResidentMemory())/1e6
	return u, errors.Join(err, metricsErr, scanErr)
}
