package e2e

import (
	"fmt"
	"net"
	"net/netip"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/lab"
	"github.com/nira/nira/internal/testbed"
	"github.com/nira/nira/internal/transport"
	"github.com/nira/nira/tipp"
)

func (n internet) addresses() map[addressing.Domain][]netip.Addr {
	all := map[addressing.Domain][]netip.Addr{}
	for _, node := range decode[lab.Status](n.t, n.lab("status --json")).Nodes {
		all[node.Name] = node.Addresses
	}
	return all
}

// neighbourEntry matches one item of a border's list of neighbours.
func neighbourEntry(name string) *regexp.Regexp {
	return regexp.MustCompile(`- name: ` + name + `\n(  .*\n)*`)
}

func TestRestartsRenumberNobody(t *testing.T) {
	n := start(t, "")
	before := n.addresses()
	n.reconfigure("R2", func(text string) string { // N2 is now listed before N1
		entry := neighbourEntry("N1")
		return entry.ReplaceAllString(text, "") + entry.FindString(text)
	})
	nodes := []string{"B1", "N1", "bob", "nrls1", "alice"}
	for _, node := range nodes {
		n.lab("kill " + node)
	}
	for _, node := range nodes {
		n.lab("start " + node)
	}
	n.untilRoutes(5, peering)
	if after := n.addresses(); !reflect.DeepEqual(before, after) {
		t.Errorf("before: %v\nafter: %v", before, after)
	}
}

func TestAnEndedContractWithdrawsAddressesAfterItsGrace(t *testing.T) {
	n := start(t, "")
	const address = "3fff:2:1100::1:1"
	published := func() string {
		return n.on("B1", "dig +short @3fff:1::53 AAAA "+alice) + n.on("B1", "dig +short @3fff:2::53 AAAA "+alice)
	}
	n.reconfigure("B2", func(text string) string { return neighbourEntry("R3").ReplaceAllString(text, "") })
	n.until("Alice republishes", func() bool {
		return n.try("B1", "ping -c1 -W0.2 nrls2").ok && !strings.Contains(published(), address)
	})
	n.untilRoutes(5, peering) // the old routes work meanwhile
	testbed.Contains(t, n.on("alice", "ip address show deprecated"), address)

	n.reconfigure("B2", func(text string) string { return text + "grace: 1s\n" })
	n.until("Bob has three routes", func() bool { return len(n.routes("bob", alice)) == 3 })
	if slices.Contains(n.addresses()["alice"], netip.MustParseAddr(address)) {
		t.Error("Alice still has the address")
	}
}

func TestABadNeighbourLosesOnlyItsOwnSession(t *testing.T) {
	n := start(t, pinned)
	reason := func(node string, neighbour addressing.Domain) string {
		list := n.status(node).Neighbours
		return list[slices.IndexFunc(list, func(n api.Neighbour) bool { return n.Name == neighbour })].Reason
	}
	n.reconfigure("N2", func(text string) string { return strings.Replace(text, "provider", "peer", 1) })
	n.untilLogged("R2", "wrong relationship")
	n.untilLogged("N2", "wrong relationship")

	if _, err := keys.Create(n.Path("N2", "other.pem")); err != nil {
		t.Fatal(err)
	}
	n.reconfigure("N2", strings.NewReplacer("peer", "provider", "key.pem", "other.pem").Replace)
	n.until("both ends give the reason", func() bool {
		return strings.Contains(reason("R2", "N2"), "wrong key") && strings.Contains(reason("N2", "R2"), "wrong key")
	})

	n.lab("kill N2")
	huge := tipp.Record{Link: tipp.Link{From: "N2", To: "R2"}, Back: slices.Repeat([]netip.Prefix{netip.MustParsePrefix("3fff::/96")}, 128)}
	for want, m := range map[string]tipp.Message{
		"malformed message":       tipp.Topology{Forget: []tipp.Link{{From: "N2\nlevel=ERROR", To: "R2"}}},
		"oversized message":       tipp.Topology{Set: slices.Repeat([]tipp.Record{huge}, 1600)},
		"a customer may not send": tipp.Offer{},
	} {
		testbed.Contains(t, n.impersonate("N2", "R2", tipp.Hello{From: "N2", To: "R2", Role: tipp.Customer}, m), want)
		n.untilLogged("R2", want)
	}
	n.lab("kill bob") // or his agent would take its session back
	testbed.Contains(t, n.impersonate("bob", "eth0", tipp.Hello{From: "bob", Role: tipp.Host}, tipp.Topology{}), "a host may only announce")
	n.lab("start bob")

	if log := n.log("R2"); strings.Count(log, `"link down"`) != strings.Count(log, `"link down" neighbour=N2`) || strings.Contains(log, "\nlevel=ERROR") {
		t.Errorf("another session suffered, or the log was forged:\n%s", log)
	}
	n.untilRoutes(5, peering)
}

// session opens one with a node's key, and returns what closes it.
func (n internet) session(node, device string, hello tipp.Hello) (*transport.Conn, func()) {
	key, _ := keys.Load(n.Path(addressing.Domain(node), "key.pem"))
	var endpoint *transport.Endpoint
	var link *net.Interface
	n.inside(node, func() (err error) {
		if link, err = net.InterfaceByName(device); err == nil {
			endpoint, err = transport.Listen(key, nil)
		}
		return err
	})
	var conn *transport.Conn
	testbed.Eventually(n.t, func() (err error) { // a session that has just begun keeps another out
		if conn, err = endpoint.Dial(n.t.Context(), netip.MustParseAddrPort(fmt.Sprintf("[fe80::1%%%d]:%d", link.Index, tipp.Port))); err == nil {
			conn.Send(hello)
			_, err = conn.Hello(hello)
		}
		return err
	})
	return conn, endpoint.Close
}

// impersonate sends a message as a node, and returns why the session ended.
func (n internet) impersonate(node, device string, hello tipp.Hello, m tipp.Message) string {
	conn, done := n.session(node, device, hello)
	defer done()
	for conn.Send(m); ; {
		if _, err := conn.Receive(); err != nil {
			return err.Error()
		}
	}
}

func TestFlushedKernelStateIsRestored(t *testing.T) {
	n := start(t, "")
	n.on("bob", "nira use alice --avoid R1")
	n.on("R2", "ip -6 route add unreachable 2001:db8::/32")
	for _, node := range []string{"R2", "bob"} {
		state := func() string {
			return strings.NewReplacer("elements = {", "", "}", "", ",", "").Replace(n.on(node, "nft -s list ruleset") + n.on(node, "ip -6 route"))
		}
		before := state()
		n.on(node, "nft flush ruleset")
		n.try(node, "ip -6 route flush proto 178")
		n.try(node, "ip -6 route flush proto 179")
		n.try(node, "ip -6 address flush scope global") // ip may complain that they keep coming back
		n.until(node+" has all that it had", func() bool { return sorted(state()) == sorted(before) })
		n.untilLogged(node, "restored kernel state")
	}
	n.untilRoutes(5, peering)
}

func sorted(text string) string { return strings.Join(slices.Sorted(strings.FieldsSeq(text)), " ") }

// expectSpoofed sends one ping from a node, and sees a border's ingress check drop just that.
func (n internet) expectSpoofed(border, node, arguments string) {
	n.t.Helper()
	const counter = `dropped_packets_total{reason="spoofed"}`
	before := n.metric(border, counter)
	if n.try(node, "ping -c1 -W0.2 "+arguments).ok {
		n.t.Errorf("%s has let through %s's ping %s", border, node, arguments)
	}
	testbed.Eventually(n.t, func() error { // the ping may still wait for neighbour discovery
		if dropped := n.metric(border, counter) - before; dropped != 1 {
			return fmt.Errorf("%s has dropped %v packets as spoofed, for one ping of %s", border, dropped, node)
		}
		return nil
	})
}

func TestTheCoreGivesTransitOnlyWhenConfigured(t *testing.T) {
	n := start(t, "")
	nextHop := func() string { return rows(n.status("B1").Tables.Routing) }
	n.lab("cut B1 B2")
	n.untilRoutes(3, peering)
	const unused = "3fff:2::77" // so that the route draws nobody else's packets
	n.on("B1", "ip route add "+unused+" via fe80::2 dev B3")
	n.expectSpoofed("B3", "B1", unused)
	n.reconfigure("B3", func(text string) string { return strings.Replace(text, "core:\n", "core:\n  transit: true\n", 1) })
	n.untilRoutes(5, peering)
	testbed.Contains(t, nextHop(), "3fff:2::/32 B3")
	if got := n.hops("bob", "-s 3fff:1:1100::1:1 3fff:2:1100::1:1"); got != "N1 R1 B1 B3 B2 R3 N3 alice" {
		t.Errorf("traceroute passes %s", got)
	}
}
