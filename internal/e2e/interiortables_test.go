package e2e

import (
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"net"
	"net/netip"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/forwarder"
	"github.com/nira/nira/internal/backend"
	"github.com/nira/nira/internal/exposure"
	"github.com/nira/nira/internal/interior"
	"github.com/nira/nira/internal/interior/exits"
	"github.com/nira/nira/internal/lab/namespace"
	"github.com/nira/nira/internal/testbed"
)

// innerRouter is one router of a domain, on the bench. The cables of c2 and q1 lead to the domain's other routers.
type innerRouter struct {
	*backend.Kernel
	outside
	t      *testing.T
	inside namespace.Namespace
}

func newInnerRouter(t *testing.T) *innerRouter {
	reserve(t)
	r := &innerRouter{t: t, inside: scratchNamespace(t)}
	r.outside = cableBench(t, r.inside, scratchNamespace(t))
	r.open()
	return r
}

func (r *innerRouter) in(f func() error) {
	r.t.Helper()
	if err := r.inside.Run(f); err != nil {
		r.t.Fatal(err)
	}
}

func (r *innerRouter) open() {
	r.in(func() (err error) { r.Kernel, err = backend.OpenKernel(slog.New(slog.DiscardHandler)); return err })
	r.t.Cleanup(r.Close)
	go func(k *backend.Kernel) { _ = k.Watch(r.t.Context()) }(r.Kernel)
}

// stop waits until the back end's device has gone, as it has when a daemon ends.
func (r *innerRouter) stop() {
	r.Close()
	whenFree(r.t, r.inside, func() error {
		if device, _ := net.InterfaceByName("nira-border"); device != nil {
			return errors.New("the closed device has stayed")
		}
		return nil
	})
}

func (r *innerRouter) apply(tables *forwarder.Tables, ports backend.Ports) {
	r.t.Helper()
	r.in(func() error { return r.Apply(tables, ports) })
}

func hopBy(device string) interior.NextHop {
	return interior.NextHop{Interface: device, Address: netip.MustParseAddr("fe80::2")}
}

// sample is a packet with no payload.
type sample struct {
	src, dst       netip.Addr
	dscp, protocol int
}

func (s sample) bytes(hopLimit byte) []byte {
	const congested = 3 // ECN, which no filter may heed
	return slices.Concat([]byte{0x60 | byte(s.dscp>>2), byte(s.dscp<<6) | congested<<4, 0, 0, 0, 8, byte(s.protocol), hopLimit}, s.src.AsSlice(), s.dst.AsSlice(), []byte{0, 9, 0, 9, 0, 8, 0, 1})
}

func (s sample) matches(f interior.Filter) bool {
	return (!f.Source.IsValid() || f.Source.Contains(s.src)) && (!f.Destination.IsValid() || f.Destination.Contains(s.dst)) &&
		(f.DSCP == nil || *f.DSCP == s.dscp) && (f.Protocol == nil || *f.Protocol == s.protocol)
}

// expect sends packets by one cable, and sees each leave by its own, or by none.
func (r *innerRouter) expect(from addressing.Domain, all map[sample]addressing.Domain) {
	r.t.Helper()
	to := &unix.SockaddrLinklayer{Protocol: bigEndian(unix.ETH_P_IPV6), Halen: 6, Addr: [8]byte{2, 0, 0, 0, 0, 1}, Ifindex: r.indexes[from]}
	want := map[string]addressing.Domain{}
	for s, by := range all {
		if err := unix.Sendto(r.sender, s.bytes(9), 0, to); err != nil {
			r.t.Fatal(err)
		} else if by != "" {
			want[string(s.bytes(8))] = by
		}
	}
	testbed.Eventually(r.t, func() error {
		r.tap.drain(false, func(packet []byte, device int) {
			if packet[7] == 8 && r.indexes[want[string(packet)]] != device {
				r.t.Fatalf("from %s, %x leaves by %d of %v; the reference says %q", from, packet, device, r.indexes, want[string(packet)])
			}
			delete(want, string(packet))
		})
		for packet, by := range want {
			return fmt.Errorf("from %s, %x is dropped; the reference says %s", from, packet, by)
		}
		return nil
	})
}

// randomInterior moves some of a border's neighbours to the routers x and y, and z which cannot be reached.
func randomInterior(random *rand.Rand, tables *forwarder.Tables, ports *backend.Ports, addresses []netip.Addr) {
	e := &exits.Exits{Interfaces: []string{"c2", "q1"}, Neighbours: map[addressing.Domain]addressing.Domain{}, LAN: "x"}
	routes := func() interior.Routes {
		return interior.Routes{"x": hopBy(e.Interfaces[random.IntN(2)]), "y": hopBy(e.Interfaces[random.IntN(2)])}
	}
	for name := range strings.FieldsSeq(benchNeighbours) {
		if slices.Contains(e.Interfaces, name) || random.IntN(3) == 0 {
			e.Neighbours[addressing.Domain(name)] = []addressing.Domain{"x", "y", "x", "y", "z"}[random.IntN(5)]
			delete(ports.Neighbours, addressing.Domain(name))
		}
	}
	for prefix, next := range tables.Downhill.All() {
		if next.Neighbour == "c1" && random.IntN(2) == 0 {
			defer tables.Downhill.Set(prefix, forwarder.NextHop{Action: forwarder.Self})
		}
	}
	prefix := func() netip.Prefix {
		return netip.PrefixFrom(addresses[random.IntN(len(addresses))], 8+random.IntN(40)).Masked()
	}
	for _, n := range random.Perm(4)[:random.IntN(4)] {
		class := interior.Class{Name: fmt.Sprint("class", n), Routes: routes()}
		for range 1 + random.IntN(2) {
			class.Filters = append(class.Filters, []interior.Filter{
				{}, {Source: prefix()}, {Destination: prefix()}, {DSCP: new(46)}, {DSCP: new(0)}, {Protocol: new(unix.IPPROTO_UDP)},
				{Source: prefix(), DSCP: new(46), Protocol: new(unix.IPPROTO_UDP)},
			}[random.IntN(7)])
		}
		e.Classes = append(e.Classes, class)
	}
	e.Shortest, ports.Interior = routes(), e
}

// innerExit is the cable that the reference sends a packet by, and why.
func innerExit(tables *forwarder.Tables, ports backend.Ports, from addressing.Domain, s sample) (by addressing.Domain, why string) {
	e, next := ports.Interior, tables.Lookup(s.src, s.dst)
	accepted := slices.Contains(e.Interfaces, string(from)) || admitted(tables, ports, from, s.src, s.dst)
	router := e.Neighbours[next.Neighbour]
	if next.Action == forwarder.Self {
		router = e.LAN
	}
	switch {
	case !accepted:
		return "", "spoofed"
	case next.Down:
		return "", "down"
	case router == "":
		return next.Neighbour, "local"
	}
	for _, c := range e.Classes {
		if slices.ContainsFunc(c.Filters, s.matches) {
			return addressing.Domain(c.Routes[router].Interface), "class"
		}
	}
	return addressing.Domain(e.Shortest[router].Interface), "shortest"
}

func TestOneRouterOfManyAgreesWithTheReference(t *testing.T) {
	r, outcomes := newInnerRouter(t), map[string]int{}
	var seed uint64
	usesXDP := func() bool { return seed%3 == 0 }
	defer func() {
		if t.Failed() {
			t.Logf("the seed was %d, and XDP %t", seed, usesXDP())
		}
	}()
	for seed = range uint64(40) {
		random := rand.New(rand.NewPCG(seed, 12))
		tables, ports, addresses := randomBorder(random)
		randomInterior(random, tables, &ports, addresses)
		ports.XDP = usesXDP()
		r.apply(tables, ports)
		for _, from := range slices.Sorted(maps.Keys(r.indexes)) {
			if _, own := ports.Neighbours[from]; !own && !slices.Contains(ports.Interior.Interfaces, string(from)) {
				continue
			}
			for _, src := range addresses {
				want := map[sample]addressing.Domain{}
				for _, dst := range addresses {
					s, why := sample{src, dst, 46 * random.IntN(2), []int{unix.IPPROTO_UDP, 253}[random.IntN(2)]}, ""
					want[s], why = innerExit(tables, ports, from, s)
					outcomes[why]++
				}
				r.expect(from, want)
			}
		}
	}
	if t.Log(outcomes); min(outcomes["spoofed"], outcomes["down"], outcomes["local"], outcomes["class"], outcomes["shortest"]) < 100 {
		t.Error("the tables are too poor")
	}
}

// nearAndFar has the provider p0 and the customer c0, and the customer c1 on the router x.
func nearAndFar() (tables *forwarder.Tables, ports backend.Ports, near, far netip.Prefix) {
	held, near, far := netip.MustParsePrefix("3fff:1:1000::/36"), netip.MustParsePrefix("3fff:1:1100::/40"), netip.MustParsePrefix("3fff:1:1200::/40")
	tables, port := &forwarder.Tables{}, func(name string) backend.Port { return backend.Port{Interface: name, Address: hopBy(name).Address} }
	tables.Uphill.Set(held, forwarder.NextHop{Action: forwarder.Forward, Neighbour: "p0"})
	tables.Downhill.Set(held, forwarder.NextHop{Action: forwarder.Blackhole})
	tables.Downhill.Set(near, forwarder.NextHop{Action: forwarder.Forward, Neighbour: "c0"})
	tables.Downhill.Set(far, forwarder.NextHop{Action: forwarder.Forward, Neighbour: "c1"})
	return tables, backend.Ports{Neighbours: map[addressing.Domain]backend.Port{"p0": port("p0"), "c0": port("c0")}, Interior: &exits.Exits{
		Interfaces: []string{"c2", "q1"}, Neighbours: map[addressing.Domain]addressing.Domain{"c1": "x"}, Shortest: interior.Routes{"x": hopBy("c2")},
	}}, near, far
}

func TestClassesAreRestoredAdoptedAndRemoved(t *testing.T) {
	r := newInnerRouter(t)
	tables, ports, near, far := nearAndFar()
	classes := []interior.Class{{Name: "all", Filters: []interior.Filter{{DSCP: new(0)}, {DSCP: new(46), Protocol: new(253), Destination: far}, {}}, Routes: interior.Routes{"x": hopBy("q1")}}}
	ip := func(line string) string {
		return inNamespace(t, r.inside, "", append([]string{"ip", "-6"}, strings.Fields(line)...)...)
	}
	state := func() string { return ip("rule") + ip("route show table all proto 178") }
	bare := ip("rule")
	if r.apply(tables, ports); ip("rule") != bare {
		t.Errorf("there are rules, and no classes:\n%s", ip("rule"))
	}
	without, border := state(), addressing.BorderAddress(netip.MustParsePrefix("3fff:1:1000::/36"))
	ports.Interior.Classes = classes
	r.apply(tables, ports)
	with, customers, siblings := state(), sample{near.Addr().Next(), far.Addr().Next(), 0, 253}, sample{border, far.Addr().Next(), 0, 253}
	r.expect("q1", map[sample]addressing.Domain{customers: "q1", siblings: "c2"})
	testbed.Contains(t, ip("route get "+far.Addr().Next().String()), "dev c2")

	ip("rule del priority 6501")
	testbed.Eventually(t, func() error {
		if r.apply(tables, ports); state() != with {
			return fmt.Errorf("the rule is not restored:\n%s", state())
		}
		return nil
	})
	r.stop()
	r.open()
	if r.apply(tables, ports); state() != with {
		t.Errorf("a restart has changed\n%s\nto\n%s", with, state())
	}
	r.stop()
	r.open()
	ports.Interior.Classes = nil
	if r.apply(tables, ports); state() != without {
		t.Errorf("the class has left something:\n%s", state())
	}
	ports.Interior.Classes = classes
	r.apply(tables, ports)
	r.stop()
	r.in(func() error { run(exec.Command(program, "clean", "--config", "/nonexistent")).succeeds(t); return nil })
	if state() != bare {
		t.Errorf("nira clean has left something:\n%s", state())
	}
}

func TestChangesOfClassesLoseNoPacket(t *testing.T) {
	r := newInnerRouter(t)
	tables, ports, near, far := nearAndFar()
	r.apply(tables, ports)
	const total = 30_000 // which the tap has room for
	packet, done := sample{near.Addr().Next(), far.Addr().Next(), 46, 253}, make(chan error, 1)
	go func() {
		to := &unix.SockaddrLinklayer{Protocol: bigEndian(unix.ETH_P_IPV6), Halen: 6, Addr: [8]byte{2, 0, 0, 0, 0, 1}, Ifindex: r.indexes["c0"]}
		var err error
		for i := 0; i < total && err == nil; i++ {
			err = unix.Sendto(r.sender, packet.bytes(9), 0, to)
		}
		done <- err
	}()
	class := func(name, by string) interior.Class {
		return interior.Class{Name: name, Filters: []interior.Filter{{DSCP: new(46)}}, Routes: interior.Routes{"x": hopBy(by)}}
	}
	for len(done) == 0 {
		for _, ports.Interior.Classes = range [][]interior.Class{{class("a", "q1")}, {class("b", "c2"), class("a", "q1")}, {class("b", "q1")}, nil} {
			r.apply(tables, ports)
		}
	}
	if err := <-done; err != nil {
		t.Fatal(err)
	}
	by := map[int]int{}
	testbed.Eventually(t, func() error {
		r.tap.drain(false, func(p []byte, device int) {
			if p[6] == 253 {
				by[device]++
			}
		})
		if one, other := by[r.indexes["c2"]], by[r.indexes["q1"]]; one+other != total {
			return fmt.Errorf("%d and %d of %d packets have arrived", one, other, total)
		}
		return nil
	})
}

func TestOnlyTheEdgeJudgesRegionsAndOnlyACustomersRouterMetersIt(t *testing.T) {
	r := newInnerRouter(t)
	tables, ports, near, far := nearAndFar()
	host, stranger := addressing.Address(near, 9, 1), netip.MustParseAddr("3fff:2::9")
	r.Refuse(exposure.NewFilter(exposure.Host{Block: exposure.Block(host), Open: []exposure.Stretch[*exposure.Admission]{{
		Ports: exposure.Port(exposure.UDP, 9), Value: &exposure.Admission{Sources: exposure.Union(addressing.Global()), Neighbours: addressing.Path{"c1"}},
	}}}))
	for _, ports.XDP = range []bool{false, true} {
		r.apply(tables, ports)
		r.expect("p0", map[sample]addressing.Domain{{stranger, host, 0, unix.IPPROTO_UDP}: "", {stranger, far.Addr().Next(), 0, unix.IPPROTO_UDP}: "c2"})
		r.expect("c2", map[sample]addressing.Domain{{far.Addr().Next(), host, 0, unix.IPPROTO_UDP}: "c0"})
	}
	r.in(func() error {
		meters, err := r.Meters([]netip.Prefix{near, far})
		for meter := range meters {
			if meter.Prefix == far {
				t.Errorf("another router's customer is metered: %v", meters)
			}
		}
		if meters[backend.Meter{Prefix: near}].Received.Packets != 2 {
			t.Errorf("the meters are %v", meters)
		}
		return err
	})
}
