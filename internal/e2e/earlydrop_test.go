package e2e

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/forwarder"
	"github.com/nira/nira/internal/backend"
	"github.com/nira/nira/internal/exposure"
	"github.com/nira/nira/internal/kernel"
	"github.com/nira/nira/internal/lab/namespace"
	"github.com/nira/nira/internal/testbed"
)

// refuser is a border on the bench, whose customer c0 has the guarded hosts. Its provider p0 is on
// the links p0 and p1, its LAN is k0, and a host has k1 to itself.
type refuser struct {
	outside
	*backend.Kernel
	t      *testing.T
	router namespace.Namespace
	tables *forwarder.Tables
	ports  backend.Ports
	serial uint32
}

// entrance is a link, and the sources that may come by it.
type entrance struct {
	link, neighbour addressing.Domain
	sources         netip.Prefix
}

func entrances() []entrance {
	prefix := netip.MustParsePrefix
	return []entrance{
		{"p0", "p0", prefix("3fff:2::/32")},
		{"p1", "p0", prefix("3fff:2::/32")},
		{"c1", "c1", prefix("3fff:1:1200::/40")},
		{"c2", "c2", prefix("3fff:1:1300::/40")},
		{"k0", "", prefix("3fff:1:1000::8:0/112")},
		{"k1", "", prefix("3fff:1:1000::7:0/112")},
	}
}

func guardedPrefix() netip.Prefix { return netip.MustParsePrefix("3fff:1:1100::/40") }

func guardedHost(n int) netip.Addr { return addressing.Address(guardedPrefix(), uint16(n), 9) }

func inEachBackEnd(t *testing.T, test func(*testing.T, *refuser)) {
	reserve(t)
	for _, name := range []string{"kernel", "xdp"} {
		t.Run(name, func(t *testing.T) { test(t, newRefuser(t, name == "xdp")) })
	}
}

func newRefuser(t *testing.T, xdp bool) *refuser {
	r := &refuser{t: t, router: scratchNamespace(t), tables: &forwarder.Tables{}}
	r.outside = cableBench(t, r.router, scratchNamespace(t))
	r.ports = backend.Ports{XDP: xdp, LAN: "k0", Hosts: map[uint16]string{7: "k1"}, Neighbours: map[addressing.Domain]backend.Port{}}
	for name, others := range map[string][]string{"c0": nil, "c1": nil, "c2": nil, "q0": nil, "p0": {"p1"}} {
		r.ports.Neighbours[addressing.Domain(name)] = backend.Port{Interface: name, Address: netip.MustParseAddr("fe80::2"), Others: others}
	}
	to := func(name addressing.Domain) forwarder.NextHop {
		return forwarder.NextHop{Action: forwarder.Forward, Neighbour: name}
	}
	held, half := netip.MustParsePrefix("3fff:1:1000::/36"), addressing.PeeringHalf("us", "q0")
	below, _ := addressing.Subdivide(half, 4, 1)
	r.tables.Uphill.Set(held, to("p0"))
	r.tables.Uphill.Set(half, forwarder.NextHop{Action: forwarder.Bridge})
	r.tables.Bridge.Set(addressing.PeeringHalf("q0", "us"), to("q0"))
	for prefix, next := range map[netip.Prefix]forwarder.NextHop{
		held: {Action: forwarder.Blackhole}, half: {Action: forwarder.Blackhole}, netip.PrefixFrom(held.Addr(), 64): {Action: forwarder.Self},
		guardedPrefix(): to("c0"), below: to("c0"), entrances()[2].sources: to("c1"), entrances()[3].sources: to("c2"),
	} {
		r.tables.Downhill.Set(prefix, next)
	}
	r.in(func() (err error) {
		r.Kernel, err = backend.OpenKernel(slog.New(slog.DiscardHandler))
		return cmp.Or(err, kernel.Sysctl("ipv6/icmp/ratelimit", "0"))
	})
	t.Cleanup(func() { r.Close() })
	go func(k *backend.Kernel) { _ = k.Watch(t.Context()) }(r.Kernel)
	r.apply(nil)
	if name, why := r.BackEnd(); xdp && name != "xdp" {
		testbed.Skip(t, fmt.Sprint("XDP does not work here: ", why))
	}
	return r
}

func (r *refuser) reopen() {
	whenFree(r.t, r.router, func() error {
		k, err := backend.OpenKernel(slog.New(slog.DiscardHandler))
		r.Kernel = cmp.Or(k, r.Kernel)
		return err
	})
}

func (r *refuser) in(f func() error) {
	r.t.Helper()
	if err := r.router.Run(f); err != nil {
		r.t.Fatal(err)
	}
}

func (r *refuser) apply(f *exposure.Filter) {
	r.t.Helper()
	r.Refuse(f)
	r.in(func() error { return r.Apply(r.tables, r.ports) })
}

// tally is a border's counts of packets.
type tally struct{ refused, billed, byXDP uint64 }

func (r *refuser) tally() (sum tally) {
	r.in(func() error {
		dropped, byXDP, err := r.Totals()
		meters, meterErr := r.Meters([]netip.Prefix{guardedPrefix()})
		sum = tally{refused: dropped["refused"], byXDP: byXDP}
		for _, traffic := range meters {
			sum.billed += traffic.Received.Packets
		}
		return cmp.Or(err, meterErr)
	})
	return sum
}

// trial is a packet, and what should become of it.
type trial struct {
	name   string
	link   addressing.Domain
	packet []byte
	passes bool
}

func ipv6Packet(src, dst netip.Addr, next byte, parts ...[]byte) []byte {
	payload := slices.Concat(parts...)
	return slices.Concat([]byte{0x60, 0, 0, 0, byte(len(payload) >> 8), byte(len(payload)), next, 9}, src.AsSlice(), dst.AsSlice(), payload)
}

const flagSYN, flagRST, flagACK = 0x02, 0x04, 0x10

// segmentOf returns a header of TCP or UDP. The kernel answers only if the checksum is right.
func segmentOf(p exposure.Packet, flags byte) []byte {
	header, at := []byte{0, 9, byte(p.Port >> 8), byte(p.Port), 0, 8, 0, 0}, 6
	if p.Protocol == exposure.TCP {
		header, at = append(header, 0, 0, 0, 0, 5<<4, flags, 0, 0, 0, 0, 0, 0), 16
	}
	sum := uint32(p.Protocol) + uint32(len(header))
	for word := range slices.Chunk(slices.Concat(p.Src.AsSlice(), p.Dst.AsSlice(), header), 2) {
		sum += uint32(binary.BigEndian.Uint16(word))
	}
	binary.BigEndian.PutUint16(header[at:], uint16(0xffff-sum%0xffff))
	return header
}

func plainPacket(p exposure.Packet) []byte {
	return ipv6Packet(p.Src, p.Dst, p.Protocol, segmentOf(p, flagSYN))
}

func (r *refuser) send(link addressing.Domain, packet []byte) {
	to := &unix.SockaddrLinklayer{Protocol: bigEndian(unix.ETH_P_IPV6), Halen: 6, Addr: [8]byte{2, 0, 0, 0, 0, 1}, Ifindex: r.indexes[link]}
	if err := unix.Sendto(r.sender, packet, 0, to); err != nil {
		r.t.Error(err)
	}
}

// try sends packets to c0, and checks what arrives and what is counted. It returns how many XDP has forwarded.
func (r *refuser) try(trials []trial) (byXDP uint64) {
	r.t.Helper()
	before, waiting := r.tally(), map[uint32]trial{}
	want := before
	for _, c := range trials {
		r.serial++ // goes in the flow label
		binary.BigEndian.PutUint32(c.packet, 6<<28|r.serial)
		if waiting[r.serial] = c; c.passes {
			want.billed++
		} else {
			want.refused++
		}
		r.send(c.link, c.packet)
	}
	testbed.Eventually(r.t, func() error {
		got := r.tally()
		r.tap.drain(false, func(packet []byte, device int) {
			serial := binary.BigEndian.Uint32(packet) &^ (6 << 28)
			if c, ours := waiting[serial]; ours && device == r.indexes["c0"] {
				if delete(waiting, serial); !c.passes {
					r.t.Fatalf("%s, by %s, passes", c.name, c.link)
				}
			}
		})
		for _, c := range waiting {
			if c.passes {
				return fmt.Errorf("%s, by %s, is dropped", c.name, c.link)
			}
		}
		if byXDP, want.byXDP = got.byXDP-before.byXDP, got.byXDP; got != want {
			return fmt.Errorf("the counts are %+v, and should be %+v", got, want)
		}
		return nil
	})
	return byXDP
}

// nearby returns an address that differs from others of its prefix in a few bits, or is one of its ends.
func nearby(random *rand.Rand, within netip.Prefix) netip.Addr {
	address := within.Addr().As16()
	if random.IntN(4) == 0 {
		address = exposure.Sources{within}.Ranges()[0].Last.As16()
	}
	for _, bit := range []int{32, 35, 40, 47, 63, 64, 100, 111, 112, 127} {
		if bit >= within.Bits() && random.IntN(5) == 0 {
			address[bit/8] ^= 0x80 >> (bit % 8)
		}
	}
	return netip.AddrFrom16(address)
}

func edgePort(random *rand.Rand) uint16 {
	return []uint16{1, 22, 254, 256, 7000, 32767, 60999, 65533}[random.IntN(8)] + uint16(random.IntN(3))
}

func randomHost(random *rand.Rand, n int) exposure.Host {
	a := exposure.Announcement{Destination: exposure.Block(guardedHost(n)), Closed: random.IntN(3) > 0, Ephemeral: exposure.Ports{Protocol: exposure.UDP, First: 32768, Last: 60999}}
	for range random.IntN(10) {
		var s exposure.Service
		hashed := random.IntN(2) == 0 // the kernel back end has a quicker way for long prefixes
		for range 1 + random.IntN(3) {
			p := exposure.Port([]uint8{0, exposure.TCP, exposure.UDP}[random.IntN(3)], edgePort(random))
			if random.IntN(3) == 0 {
				p.Last = max(p.First, edgePort(random))
			}
			s.Ports = append(s.Ports, p)
		}
		for range random.IntN(8) {
			bits := []int{3, 20, 32, 33, 36, 40, 41, 48, 64, 65, 101, 112, 128}[random.IntN(13)]
			if hashed {
				bits = max(bits, 33+random.IntN(2)*15)
			}
			s.Sources = append(s.Sources, netip.PrefixFrom(nearby(random, entrances()[random.IntN(6)].sources), bits).Masked())
		}
		if s.Sources = exposure.Union(s.Sources...); random.IntN(6) == 0 {
			s.Sources = []exposure.Sources{exposure.Anyone(), {netip.MustParsePrefix("ff00::/8")}}[random.IntN(2)]
		}
		for range random.IntN(6) - 3 {
			s.Region = append(s.Region, []addressing.Domain{"P0", "c1", "C2", "elsewhere"}[random.IntN(4)])
		}
		a.Services = append(a.Services, s)
	}
	return a.Compile()
}

func TestBothBackEndsRefuseWhatTheReferenceDoes(t *testing.T) {
	inEachBackEnd(t, func(t *testing.T, r *refuser) {
		const blocks = 6
		hosts, outcomes := map[int]exposure.Host{}, map[bool]int{}
		for seed := range uint64(80) {
			random := rand.New(rand.NewPCG(seed, 11))
			var all []exposure.Host
			for n := range blocks {
				if random.IntN(3) == 0 {
					hosts[n] = randomHost(random, n)
				}
				if h, ok := hosts[n]; ok && random.IntN(8) > 0 && seed%20 != 10 {
					all = append(all, h)
				}
			}
			filter := exposure.NewFilter(all...)
			r.apply(filter)
			var trials []trial
			var fast uint64
			for range 1000 {
				by := entrances()[random.IntN(6)]
				p := exposure.Packet{
					From: by.neighbour, Src: nearby(random, by.sources), Dst: nearby(random, exposure.Block(guardedHost(random.IntN(blocks)))),
					Protocol: []uint8{exposure.TCP, exposure.UDP}[random.IntN(2)], Port: edgePort(random) - uint16(random.IntN(2)),
				}
				trials = append(trials, trial{fmt.Sprintf("seed %d: %+v", seed, p), by.link, plainPacket(p), filter.Passes(p)})
				if outcomes[filter.Passes(p)]++; filter.Passes(p) && p.From != "" && r.ports.XDP {
					fast++
				}
			}
			if got := r.try(trials); got != fast {
				t.Fatalf("seed %d: XDP has forwarded %d packets itself, and should have %d", seed, got, fast)
			}
			if seed%10 == 9 {
				inNamespace(t, r.router, "", "nft", "--json", "list", "ruleset")
				if listed := inNamespace(t, r.router, "", "nft", "list", "ruleset"); !strings.Contains(listed, "admin-prohibited") {
					t.Fatalf("nft lists:\n%s", listed)
				}
			}
		}
		if t.Log(outcomes); min(outcomes[true], outcomes[false]) < 10_000 {
			t.Error("the filters are too poor")
		}
	})
}
