package e2e

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/google/nftables"
	"golang.org/x/sys/unix"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/forwarder"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/kernel"
	"github.com/nira/nira/internal/kernel/nft"
	"github.com/nira/nira/internal/stream"
	"github.com/nira/nira/internal/testbed"
	"github.com/nira/nira/tipp"
)

// Each neighbour sends each border a real packet for every pair of addresses,
// spoofed ones too, and we watch which interface it leaves by.
func TestTheKernelAgreesWithTheReference(t *testing.T) {
	n := start(t, `
domains:
  D0: {core: true}
  D1: {core: true}
  D2: {core: true}
  D3: {providers: [D0]}
  D4: {providers: [D0, D1], peers: [D3, D5]}
  D5: {providers: [D2]}
  D6: {providers: [D3, D4], peers: [D7]}
  D7: {providers: [D4, D5, D1]}
  D8: {providers: [D6], peers: [D3]} # a peer that is also above its provider
hosts: {bob: {domain: D8}, alice: {domain: D7}}
`)
	n.lab("cut D5 D7")
	for _, end := range []string{"D5", "D7"} {
		n.until("the cut is noticed", func() bool {
			return slices.ContainsFunc(n.status(end).Neighbours, func(n api.Neighbour) bool { return n.State == tipp.Down })
		})
	}
	statuses, addresses := map[addressing.Domain]api.Status{}, []netip.Addr{netip.MustParseAddr("2001:db8::1"), netip.MustParseAddr("fd00::1")}
	for i := range 9 {
		name := fmt.Sprint("D", i)
		statuses[addressing.Domain(name)] = n.status(name)
		for j, a := range statuses[addressing.Domain(name)].Addresses {
			addresses = append(addresses, addressing.Address(a.Prefix, 9, 9))
			if unallocated, _ := addressing.Subdivide(a.Prefix, 4, 15); j == 0 {
				addresses = append(addresses, unallocated.Addr().Next())
			}
		}
	}
	outcomes := map[string]int{}
	for name, status := range statuses {
		for _, from := range status.Neighbours {
			if from.State == tipp.Up {
				n.compare(name, status, from, addresses, outcomes)
			}
		}
	}
	if t.Log(outcomes); outcomes["spoofed"] == 0 || outcomes["failed"] == 0 || outcomes["down"] == 0 || outcomes["core"] == 0 || outcomes["peer"] == 0 {
		t.Errorf("the topology misses a case: %v", outcomes)
	}
}

func reference(s *api.Tables) *forwarder.Tables {
	t := &forwarder.Tables{}
	actions := map[string]forwarder.Action{"forward": forwarder.Forward, "self": forwarder.Self, "blackhole": forwarder.Blackhole, "bridge": forwarder.Bridge, "routing": forwarder.Routing}
	for table, entries := range map[*forwarder.Table][]api.Entry{&t.Uphill: s.Uphill, &t.Downhill: s.Downhill, &t.Bridge: s.Bridge, &t.Routing: s.Routing} {
		for _, e := range entries {
			table.Set(e.Prefix, forwarder.NextHop{Action: actions[e.Action], Neighbour: addressing.Domain(e.NextHop), Down: e.Down})
		}
	}
	return t
}

// expected returns the interface that the reference sends a packet to, if any, and why.
func expected(tables *forwarder.Tables, status api.Status, from api.Neighbour, src, dst netip.Addr) (device, outcome string) {
	accepted := tables.Accepts(from.Name, src, dst)
	if from.Relationship == "core" {
		accepted = addressing.Global().Contains(src) && !status.Addresses[0].Prefix.Contains(src) && status.Addresses[0].Prefix.Contains(dst)
	}
	switch next := tables.Lookup(src, dst); {
	case !accepted:
		return "", "spoofed"
	case next.Action == forwarder.Self && (len(status.Hosts) > 0 || slices.Contains([]string{"D0", "D1"}, status.Name)):
		return "", "on the LAN" // where nobody has the address
	case next.Down:
		return "nira-border", "down"
	case next.Action != forwarder.Forward:
		return "nira-border", "failed"
	default:
		to := status.Neighbours[slices.IndexFunc(status.Neighbours, func(n api.Neighbour) bool { return n.Name == next.Neighbour })]
		return to.Interface, to.Relationship
	}
}

func (n internet) compare(name addressing.Domain, status api.Status, from api.Neighbour, addresses []netip.Addr, outcomes map[string]int) {
	const experimental = 253 // an IP protocol
	tap, sender := n.tap(string(name)), 0
	devices, to := map[int]string{}, &unix.SockaddrLinklayer{Protocol: bigEndian(unix.ETH_P_IPV6), Halen: 6}
	n.inside(string(name), func() error {
		list, err := net.Interfaces()
		for _, device := range list {
			if devices[device.Index] = device.Name; device.Name == from.Interface {
				copy(to.Addr[:], device.HardwareAddr)
			}
		}
		return err
	})
	n.inside(string(from.Name), func() error {
		device, err := net.InterfaceByName(string(name))
		if err == nil {
			to.Ifindex = device.Index
			sender, err = unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
		}
		return err
	})
	defer unix.Close(sender)

	tables, want, missing := reference(status.Tables), map[[32]byte]string{}, map[[32]byte]bool{}
	for _, src := range addresses {
		for _, dst := range addresses {
			pair := [32]byte(slices.Concat(src.AsSlice(), dst.AsSlice()))
			device, outcome := expected(tables, status, from, src, dst)
			want[pair], missing[pair] = device, true
			outcomes[outcome]++
		}
	}
	// A hop limit of 2 ends each packet at the next router. One that a full queue loses is sent again.
	testbed.Eventually(n.t, func() error {
		for pair := range missing {
			if _ = unix.Sendto(sender, append([]byte{0x60, 0, 0, 0, 0, 0, experimental, 2}, pair[:]...), 0, to); want[pair] == "" {
				delete(missing, pair)
			}
		}
		tap.drain(true, func(packet []byte, device int) {
			if pair := [32]byte(packet[8:]); packet[6] == experimental {
				if delete(missing, pair); devices[device] != want[pair] {
					n.t.Fatalf("%s sends %v to %v, from %s, out of %q; the reference says %q", name, net.IP(pair[:16]), net.IP(pair[16:]), from.Name, devices[device], want[pair])
				}
			}
		})
		for pair := range missing {
			return fmt.Errorf("%s drops %v to %v, from %s; the reference says %q", name, net.IP(pair[:16]), net.IP(pair[16:]), from.Name, want[pair])
		}
		return nil
	})
}

// A packet for a locator that is being given up must not reach the kernel's sockets, which would answer with a reset.
func TestAnAddressNeverOutlastsItsFilter(t *testing.T) {
	reserve(t)
	host, peer, locator := scratchNamespace(t), scratchNamespace(t), netip.MustParseAddr("3fff::2")
	inNamespace(t, host, "link add eth0 index 7 address 02:00:00:00:00:02 up type veth peer eth0 netns "+string(peer), "ip", "-batch", "-")
	inNamespace(t, peer, "link set eth0 up\naddress add 3fff::1/64 dev eth0 nodad\nneighbour add 3fff::2 dev eth0 lladdr 02:00:00:00:00:02", "ip", "-batch", "-")
	var keeper *kernel.Keeper
	var socket *net.UDPConn
	in := func(f func() error) {
		t.Helper()
		if err := host.Run(f); err != nil {
			t.Fatal(err)
		}
	}
	in(func() (err error) {
		if socket, err = net.ListenUDP("udp6", &net.UDPAddr{Port: stream.Port}); err == nil {
			keeper, err = kernel.Open(kernel.Mark{Protocol: kernel.AgentProtocol, Metric: 1, Table: "test"}, slog.New(slog.DiscardHandler))
		}
		return err
	})
	defer keeper.Close()
	defer socket.Close()
	sender, err := stream.Dial(peer, "udp6", locator, stream.Port)
	if err != nil {
		t.Fatal(err)
	}
	defer sender.Close()
	apply := func(addresses []kernel.Address, rules ...nft.Rule) {
		chain := nft.Chain{Name: "in", Type: nftables.ChainTypeFilter, Hook: nftables.ChainHookPrerouting, Rules: rules}
		in(func() error {
			return keeper.Apply(kernel.State{Addresses: addresses, Filter: nft.Table{Chains: []nft.Chain{chain}}})
		})
	}
	held := []kernel.Address{{Link: 7, Addr: locator}}
	for range 20 {
		apply(held, nft.Drop())
		var sending sync.WaitGroup
		var done atomic.Bool
		sending.Go(func() {
			for !done.Load() {
				_, _ = sender.Write([]byte("early"))
			}
		})
		apply(nil)
		done.Store(true)
		sending.Wait()
	}
	apply(held)
	testbed.Eventually(t, func() error {
		_, _ = sender.Write([]byte("last"))
		_ = socket.SetDeadline(time.Now().Add(100 * time.Millisecond))
		first := make([]byte, 8)
		size, err := socket.Read(first)
		if string(first[:max(0, size)]) == "early" {
			t.Fatal("a packet has met the address without its filter")
		}
		return err
	})
}

// A router that asks for a new locator too soon, and gets no answer, holds its packets for a second.
func TestAnAddressHearsSolicitationsAsSoonAsItIsAdded(t *testing.T) {
	reserve(t)
	host := scratchNamespace(t)
	inNamespace(t, host, "link add eth0 index 7 up type veth peer eth1\nlink set eth1 up", "ip", "-batch", "-")
	err := host.Run(func() error {
		keeper, err := kernel.Open(kernel.Mark{Protocol: kernel.AgentProtocol, Metric: 1, Table: "test", Guest: true}, slog.New(slog.DiscardHandler))
		if err != nil {
			return err
		}
		defer keeper.Close()
		for i := range 200 {
			locator := kernel.Address{Link: 7, Addr: netip.MustParseAddr(fmt.Sprintf("3fff::ab:%x", i))}
			if err := keeper.Apply(kernel.State{Addresses: []kernel.Address{locator}}); err != nil {
				return err
			}
			groups, err := os.ReadFile("/proc/thread-self/net/igmp6")
			if err != nil || !strings.Contains(string(groups), fmt.Sprintf("ff0200000000000000000001ffab%04x", i)) {
				return errors.Join(err, fmt.Errorf("%s is deaf; the groups are:\n%s", locator.Addr, groups))
			}
		}
		return nil
	})
	if err != nil {
		t.Error(err)
	}
}
