package e2e

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/backend/xdp"
	"github.com/nira/nira/internal/kernel"
	"github.com/nira/nira/internal/stream"
	"github.com/nira/nira/internal/testbed"
)

// oneRoute crosses every kind of border but a peer.
const oneRoute = `
domains:
  B1: {core: true}
  B2: {core: true}
  R1: {providers: [B1]}
  N1: {providers: [R1]}
  N3: {providers: [B2]}
hosts: {bob: {domain: N1}, alice: {domain: N3}}
`

func (n internet) get(node, path string) result {
	return n.try(node, "curl -sS --fail-with-body --unix-socket "+n.Socket(addressing.Domain(node))+" http://nira"+path)
}

func (n internet) metric(node, name string) float64 {
	n.t.Helper()
	text := n.get(node, "/metrics").succeeds(n.t)
	found := regexp.MustCompile(`(?m)^nira_border_` + regexp.QuoteMeta(name) + ` (.*)`).FindStringSubmatch(text)
	if found == nil {
		n.t.Fatalf("no %s in:\n%s", name, text)
	}
	value, _ := strconv.ParseFloat(found[1], 64)
	return value
}

// byXDP waits until XDP has forwarded many more packets on a border.
func (n internet) byXDP(node string) {
	n.t.Helper()
	before := n.metric(node, "xdp_packets_total")
	n.until("XDP forwards on "+node, func() bool { return n.metric(node, "xdp_packets_total") > before+100 })
}

func TestXDPCarriesConnectionsAndFollowsANewMAC(t *testing.T) {
	n := echoing(t, "forwarding: xdp"+oneRoute)
	tcp, udp := n.flow(stream.TCP), n.flow(stream.UDP)
	for _, border := range []string{"R1", "B1", "B2"} {
		if s := n.status(border); s.Forwarding != "xdp" || s.Fallbacks != nil {
			t.Fatalf("%s forwards by %s: %q", border, s.Forwarding, s.Fallbacks)
		}
		n.byXDP(border)
	}
	if got := n.hops("bob", "3fff:2:1000::1:1"); got != "N1 R1 B1 B2 N3 alice" {
		t.Errorf("traceroute passes %s", got)
	}
	n.on("B1", "ip link set R1 address 02:00:00:00:00:77")
	udp.lives("after a new MAC")
	tcp.lives("after a new MAC")
	n.byXDP("R1")
	n.on("R1", "ip link set B1 mtu 1400")
	testbed.Contains(t, n.try("bob", "ping -c1 -s1400 -Mdo 3fff:2:1000::1:1").out, "mtu=1400")

	n.reload("R1", strings.NewReplacer("xdp", "kernel").Replace)
	if links := n.on("R1", "ip link"); strings.Contains(links, "xdp") || n.status("R1").Forwarding != "kernel" {
		t.Errorf("XDP has stayed:\n%s", links)
	}
	udp.lives("without XDP")
}

// A plain veth takes no frames from XDP, and leaves checksums unfinished.
func TestXDPLeavesToTheKernelWhatPlainVethsWouldLose(t *testing.T) {
	n := echoing(t, oneRoute+"links: [{between: [B2, N3], mtu: 9000}, {between: [B1, B2], mtu: 9000}]")
	tcp, udp := n.flow(stream.TCP), n.flow(stream.UDP)
	for border, why := range map[string]string{"R1": "N1: its far end takes no frames", "B2": "N3: its MTU of 9000 is too large"} {
		n.reload(border, func(text string) string { return text + "forwarding: xdp\n" })
		if s := n.status(border); s.Forwarding != "kernel" || !strings.Contains(strings.Join(s.Fallbacks, "\n"), why) {
			t.Errorf("%s forwards by %s: %q", border, s.Forwarding, s.Fallbacks)
		}
		testbed.Contains(t, n.log(border), why)
	}
	udp.lives("on plain veths")
	if err := n.Namespace("_wire").Run(func() error {
		devices, err := net.Interfaces()
		for _, device := range devices[1:] {
			err = cmp.Or(err, kernel.SetOffload(device.Name, unix.ETHTOOL_SGRO, true))
		}
		return err
	}); err != nil {
		t.Fatal(err)
	}
	n.background("bob", "ping -qi0.002 3fff:2:1000::1:1") // whose checksums are always finished
	n.byXDP("R1")
	udp.lives("with offloads as they come")
	tcp.lives("with offloads as they come")
}

// The kernel's news of an interface comes some time after the change, and a program that stays forwards by old tables.
func TestXDPFollowsItsPlanAheadOfTheKernelsNews(t *testing.T) {
	reserve(t)
	router := scratchNamespace(t)
	inNamespace(t, router, "link add c0 index 7 up type veth peer far\nlink set far up", "ip", "-batch", "-")
	heard := kernel.Link{Index: 7, MTU: 1500, Enabled: true, Up: true, Kind: "veth", MAC: [6]byte{2}}
	none := xdp.Plan{}
	others := xdp.Plan{Places: []xdp.Place{{Prefix: netip.MustParsePrefix("::/0")}}}
	customer := xdp.Plan{Places: others.Places, Neighbours: []xdp.Neighbour{{Name: "c0", Number: 9, Interfaces: []string{"c0"}}}}
	f := xdp.Open(nil)
	defer f.Close()
	apply := func(plan xdp.Plan) (program uint32) {
		t.Helper()
		if err := router.Run(func() error {
			f.Apply(plan, map[string]kernel.Link{"c0": heard})
			link, err := netlink.LinkByIndex(heard.Index)
			if err == nil && link.Attrs().Xdp != nil {
				program = link.Attrs().Xdp.ProgId
			}
			return err
		}); err != nil {
			t.Fatal(err)
		}
		return program
	}
	for _, without := range []xdp.Plan{none, others} {
		if apply(customer) == 0 {
			why, _ := f.Problems()
			testbed.Skip(t, fmt.Sprint("XDP does not work here: ", why))
		}
		if apply(without) != 0 {
			t.Errorf("the program has stayed, with a plan of %d places", len(without.Places))
		}
	}
	heard.Program = apply(customer)
	if apply(others) != 0 || apply(customer) != heard.Program {
		t.Error("the program has not gone and come back")
	}
}
