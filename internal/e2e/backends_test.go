package e2e

import (
	"cmp"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"net"
	"net/netip"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/forwarder"
	"github.com/nira/nira/internal/backend"
	"github.com/nira/nira/internal/kernel"
	"github.com/nira/nira/internal/lab/namespace"
	"github.com/nira/nira/internal/testbed"
)

// The neighbours of a router on the bench, by their first letter: customers, providers, peers (q), and the Core (k).
const benchNeighbours = "c0 c1 c2 p0 p1 q0 q1 k0 k1"

// randomBorder returns tables of every shape at once, with an address in each prefix.
func randomBorder(random *rand.Rand) (t *forwarder.Tables, ports backend.Ports, addresses []netip.Addr) {
	t, ports = &forwarder.Tables{}, backend.Ports{Transit: random.IntN(2) == 0, Neighbours: map[addressing.Domain]backend.Port{}}
	within := func(p netip.Prefix, bits int) netip.Prefix {
		part, _ := addressing.Subdivide(p, bits, 1+random.Uint32N(1<<bits-1))
		addresses = append(addresses, addressing.Address(part, 9, 9))
		return part
	}
	towards := func(kind string, of int) forwarder.NextHop {
		return forwarder.NextHop{Action: forwarder.Forward, Neighbour: addressing.Domain(fmt.Sprint(kind, random.IntN(of))), Down: random.IntN(6) == 0}
	}
	hold := func(p netip.Prefix) {
		t.Downhill.Set(p, forwarder.NextHop{Action: forwarder.Blackhole})
		for bits := 2 + random.IntN(16); random.IntN(3) > 0; bits += random.IntN(5) / 4 {
			t.Downhill.Set(within(p, bits), towards("c", 3))
		}
		addresses = append(addresses, addressing.Address(p, 9, 9))
	}
	root := func(i int) netip.Prefix { return netip.MustParsePrefix(fmt.Sprintf("3fff:%d::/32", i)) }
	for i := range random.IntN(3) {
		p := within([]netip.Prefix{root(1), addressing.PeeringHalf("x", "y")}[(i+random.IntN(2))%2], 8+i+2*random.IntN(10))
		hold(p)
		t.Uphill.Set(p, towards("p", 2))
	}
	for i := range random.IntN(3) {
		peer := forwarder.NextHop{Action: forwarder.Forward, Neighbour: addressing.Domain(fmt.Sprint("q", i)), Down: random.IntN(6) == 0}
		hold(addressing.PeeringHalf("us", peer.Neighbour))
		t.Uphill.Set(addressing.PeeringHalf("us", peer.Neighbour), forwarder.NextHop{Action: forwarder.Bridge})
		t.Bridge.Set(addressing.PeeringHalf(peer.Neighbour, "us"), peer)
		within(addressing.PeeringHalf(peer.Neighbour, "us"), 4)
	}
	core := random.IntN(2) == 0
	if within(root(7), 4); core {
		hold(root(9))
		t.Uphill.Set(addressing.Global(), forwarder.NextHop{Action: forwarder.Routing})
		for i := 1; i < 4; i++ {
			t.Routing.Set(root(i), towards("k", 2))
			t.Routing.Set(within(root(i), 1+random.IntN(16)), towards("k", 2))
		}
	}
	for name := range strings.FieldsSeq(benchNeighbours) {
		port := backend.Port{Interface: name, Address: netip.MustParseAddr("fe80::2")}
		if name[0] == 'k' {
			port.Sources = [][]netip.Prefix{{addressing.Global()}, {root(2), root(9)}}[random.IntN(2)]
		}
		if name[0] != 'k' || core {
			ports.Neighbours[addressing.Domain(name)] = port
		}
	}
	return t, ports, addresses
}

// exit is where the reference sends a packet, if anywhere.
func exit(t *forwarder.Tables, ports backend.Ports, from addressing.Domain, src, dst netip.Addr) addressing.Domain {
	if next := t.Lookup(src, dst); admitted(t, ports, from, src, dst) && !next.Down {
		return next.Neighbour
	}
	return ""
}

func admitted(t *forwarder.Tables, ports backend.Ports, from addressing.Domain, src, dst netip.Addr) bool {
	ours := func(a netip.Addr) bool { return t.Lookup(netip.IPv6Loopback(), a).Action != forwarder.NoMatch }
	accepted := t.Accepts(from, src, dst)
	if sources := ports.Neighbours[from].Sources; sources != nil {
		allowed := slices.ContainsFunc(sources, func(p netip.Prefix) bool { return p.Contains(src) })
		accepted = allowed && !ours(src) && (ports.Transit && addressing.Global().Contains(dst) || !ports.Transit && ours(dst))
	}
	return accepted
}

// outside has the far end of each of a router's links.
type outside struct {
	tap     tap
	sender  int
	indexes map[addressing.Domain]int
}

func cableBench(t *testing.T, router, far namespace.Namespace) (o outside) {
	o.indexes = map[addressing.Domain]int{}
	for name := range strings.FieldsSeq(benchNeighbours) {
		script := fmt.Sprintf("link add %s address 2:0:0:0:0:1 up type veth peer name %[1]s address 2:0:0:0:0:2 netns %s\nneighbour add fe80::2 lladdr 2:0:0:0:0:2 dev %[1]s\n", name, far)
		inNamespace(t, router, script, "ip", "-batch", "-")
		if err := far.Run(func() error {
			link, err := netlink.LinkByName(name)
			if err != nil {
				return err
			}
			o.indexes[addressing.Domain(name)] = link.Attrs().Index
			return cmp.Or(netlink.LinkSetUp(link), kernel.SetOffload(name, unix.ETHTOOL_SGRO, true))
		}); err != nil {
			t.Fatal(err)
		}
	}
	o.tap = tapIn(t, far)
	o.sender = int(o.tap)
	return o
}

func TestXDPTheKernelAndTheReferenceAgreeOnRandomTables(t *testing.T) {
	reserve(t)
	router, far := scratchNamespace(t), scratchNamespace(t)
	o := cableBench(t, router, far)
	var k *backend.Kernel
	in := func(f func() error) {
		t.Helper()
		if err := router.Run(f); err != nil {
			t.Fatal(err)
		}
	}
	in(func() (err error) { k, err = backend.OpenKernel(slog.New(slog.DiscardHandler)); return err })
	defer k.Close()
	go func() { _ = k.Watch(t.Context()) }()
	total := 0
	for seed := range uint64(60) {
		tables, ports, addresses := randomBorder(rand.New(rand.NewPCG(seed, 7)))
		// Each back end gets two tables in a row, so that changes are tried too.
		for _, ports.XDP = range []bool{seed%2 == 0, seed%2 != 0} {
			var before, after uint64
			in(func() (err error) {
				if err = k.Apply(tables, ports); err == nil {
					_, before, err = k.Totals()
				}
				return err
			})
			if name, why := k.BackEnd(); ports.XDP && name != "xdp" {
				testbed.Skip(t, fmt.Sprint("XDP does not work here: ", why))
			}
			forwarded := o.compare(t, tables, ports, addresses)
			in(func() (err error) { _, after, err = k.Totals(); return err })
			if total += forwarded; ports.XDP && int(after-before) != forwarded || !ports.XDP && after != 0 {
				t.Fatalf("seed %d: XDP has forwarded %d of %d packets itself", seed, after-before, forwarded)
			}
		}
	}
	if t.Log(total, "packets were forwarded"); total < 5000 {
		t.Error("the tables are too poor")
	}
}

// compare sends every pair from every neighbour, and returns how many were forwarded.
func (o outside) compare(t *testing.T, tables *forwarder.Tables, ports backend.Ports, addresses []netip.Addr) (forwarded int) {
	const experimental = 253 // an IP protocol
	addresses = slices.Compact(slices.SortedFunc(slices.Values(addresses), netip.Addr.Compare))
	for _, from := range slices.Sorted(maps.Keys(ports.Neighbours)) {
		to := &unix.SockaddrLinklayer{Protocol: bigEndian(unix.ETH_P_IPV6), Halen: 6, Addr: [8]byte{2, 0, 0, 0, 0, 1}, Ifindex: o.indexes[from]}
		for _, src := range addresses {
			want := map[string]addressing.Domain{}
			for _, dst := range addresses {
				packet := slices.Concat([]byte{0x60, 0, 0, 0, 0, 0, experimental, 9}, src.AsSlice(), dst.AsSlice())
				if err := unix.Sendto(o.sender, packet, 0, to); err != nil {
					t.Fatal(err)
				}
				if packet[7]--; exit(tables, ports, from, src, dst) != "" {
					want[string(packet)], forwarded = exit(tables, ports, from, src, dst), forwarded+1
				}
			}
			testbed.Eventually(t, func() error {
				o.tap.drain(false, func(packet []byte, device int) {
					if packet[6] == experimental && o.indexes[want[string(packet)]] != device {
						t.Fatalf("XDP %t, from %s: %v to %v leaves by %d of %v; the reference says %q", ports.XDP, from, net.IP(packet[8:24]), net.IP(packet[24:40]), device, o.indexes, want[string(packet)])
					}
					delete(want, string(packet))
				})
				for packet, by := range want {
					return fmt.Errorf("XDP %t, from %s: %v to %v is dropped; the reference says %s", ports.XDP, from, net.IP(packet[8:24]), net.IP(packet[24:40]), by)
				}
				return nil
			})
		}
	}
	return forwarded
}

func scratchNamespace(t *testing.T) namespace.Namespace {
	n := namespace.Namespace(filepath.Join(t.TempDir(), "netns"))
	if err := n.Create(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _, _ = namespace.Empty([]namespace.Namespace{n}), n.Remove() })
	inNamespace(t, n, "", "ip", "link", "set", "lo", "up")
	return n
}

func inNamespace(t *testing.T, n namespace.Namespace, input string, command ...string) (out string) {
	t.Helper()
	var got result
	if err := n.Run(func() error {
		c := exec.Command(command[0], command[1:]...)
		c.Stdin = strings.NewReader(input)
		got = run(c)
		return nil
	}); err != nil {
		t.Fatal(err)
	}
	return got.succeeds(t)
}

// snmp6 reads one of the kernel's IPv6 counters.
func snmp6(t *testing.T, n namespace.Namespace, counter string) (count int) {
	t.Helper()
	if _, err := fmt.Sscanf(inNamespace(t, n, "", "grep", "-w", counter, "/proc/net/snmp6"), counter+" %d", &count); err != nil {
		t.Fatal(err)
	}
	return count
}
