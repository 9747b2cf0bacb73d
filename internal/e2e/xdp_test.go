package e2e

import (
	"cmp"
	"net"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/nira/nira/addressing"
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
