package e2e

import (
	"bytes"
	"io"
	"net/netip"
	"regexp"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nira/nira/internal/stream"
	"github.com/nira/nira/internal/testbed"
	"github.com/nira/nira/internal/valley"
)

const throughValley = "N1 R1 B1 R2 R3 N3"

func withTransit() string {
	return strings.Replace(example, "peers: [R3]", "peers: [R3], transit: [[B1, R3]]", 1)
}

func withoutTransit(config string) string {
	return regexp.MustCompile(`transit:\n([- ].*\n)*`).ReplaceAllString(config, "")
}

func (n internet) expectNoSwap(node string) {
	n.t.Helper()
	if links := n.on(node, "ip link"); strings.Contains(links, valley.SwapIn) || strings.Contains(links, valley.SwapOut) {
		n.t.Errorf("%s has a swap:\n%s", node, links)
	}
}

func (n internet) leaveOnlyTheValley() {
	for _, link := range []string{"N1 R2", "B1 R3", "B2 R3"} {
		n.lab("cut " + link)
	}
}

func TestOnlyAnOfferOfTransitJoinsWhatIsOtherwiseCutApart(t *testing.T) {
	n := echoing(t, "forwarding: xdp"+withTransit())
	n.untilRoutes(6, peering)
	testbed.Contains(t, n.on("B1", "dig +short @3fff:1::53 SVCB _nira."+alice), `key65280="B1/R2/R3/N3"`, `key65284="R2,`)
	tcp := n.flow(stream.TCP)
	n.leaveOnlyTheValley()
	n.untilRoutes(1, throughValley)
	tcp.lives("in the valley")
	n.socat("", "UDP6")
	n.on("alice", "ping -c1 "+n.resolve("bob", "bob").String())
	active := n.routes("bob", alice)
	n.on("bob", "ping -c1 -I "+active[len(active)-1].Src.String()+" "+active[len(active)-1].Dst.String())

	udp := n.flow(stream.UDP)
	for _, border := range []string{"R2", "R3", "N3"} {
		n.lab("kill " + border)
		n.lab("start " + border)
		n.until(border+" is back", func() bool { return !strings.Contains(n.on(border, "nira status"), "is held") })
	}
	udp.lostNothing()

	n.reload("R2", withoutTransit)
	n.until("no route is left", func() bool { return !n.try("bob", "nira routes alice").ok })
	if n.try("bob", "ping -c1 -W1 "+alice).ok {
		t.Error("Alice answers without the offer")
	}
	n.expectNoSwap("R2")
	n.expectNoSwap("R3")
}

func TestStrangersMeetThroughAValleyOnTheNarrowestLink(t *testing.T) {
	n := echoing(t, withTransit()+"  dave: {domain: N1}\nlinks: [{between: [R3, N3], mtu: 1280}]")
	n.until("Alice's offer is published", func() bool { return strings.Contains(n.on("B1", "dig @3fff:1::53 SVCB _nira."+alice), "key65284") })
	n.leaveOnlyTheValley()
	// Dave has never spoken to Alice, who can now reach no name server.
	conn := n.dial("dave", "udp6", n.resolve("dave", alice), stream.Port)
	for _, size := range []int{10, 1232, 1400, 8000} {
		testbed.Eventually(t, func() error { return echo(conn, size) })
	}
	bulk := n.dial("dave", "tcp6", n.resolve("dave", alice), stream.Port)
	sent, back := bytes.Repeat([]byte("valley"), 5000), make([]byte, 30000)
	_ = bulk.SetDeadline(time.Now().Add(10 * time.Second))
	_, writeErr := bulk.Write(sent)
	if _, err := io.ReadFull(bulk, back); writeErr != nil || err != nil || !bytes.Equal(back, sent) {
		t.Error("the transfer has not come back whole:", writeErr, err)
	}
}

func TestTransitBetweenTwoProviders(t *testing.T) {
	n := echoing(t, `
domains:
  B1: {core: true}
  R1: {providers: [B1], risk: 1}
  R2: {providers: [B1], risk: 10}
  V: {providers: [R1, R2], risk: 100, transit: [[R1, R2]]}
hosts: {bob: {domain: R1}, alice: {domain: R2}}
`)
	n.untilRoutes(2, "R1 B1 R2")
	if r := n.routes("bob", alice)[1]; r.Risk != 111 || !r.Verified {
		t.Errorf("the route through the valley is %+v", r)
	}
	tcp := n.flow(stream.TCP)
	n.lab("blackhole B1")
	n.untilRoutes(1, "R1 V R2")
	tcp.lives("through the customer")
	// The two ends use one way, so one traces from the way's address and the other to it.
	for _, c := range [][3]string{{"bob", "alice", "R1"}, {"alice", "bob", "R2"}} {
		n.until(c[0]+"'s trace names the domains", func() bool {
			return regexp.MustCompile(`\n1 +` + c[2] + ` .*\n2 +V .*\n3 +V `).MatchString(n.try(c[0], "nira traceroute "+c[1]).out)
		})
	}
	n.lab("heal")
	for _, provider := range []string{"R1", "R2"} {
		n.reload(provider, strings.NewReplacer("scope: customers", "scope: domain").Replace)
	}
	n.until("the providers no longer pass the offer on", func() bool { return len(n.routes("bob", alice)) == 1 })
}

func TestATransitRelaysErrorsAndDropsWhatWasNotOffered(t *testing.T) {
	n := start(t, withTransit())
	n.untilRoutes(6, peering)
	routes := n.routes("bob", alice)
	pair := routes[len(routes)-1].Src.String() + " " + routes[len(routes)-1].Dst.String()
	testbed.Contains(t, n.on("bob", "traceroute -I -n -q1 -s "+pair), " 6  3fff:1:2000::1 ", " 7  fc6e:")
	n.on("R3", "ip link set N3 mtu 1400")
	testbed.Contains(t, n.try("bob", "ping -c1 -s1400 -Mdo -I "+pair).out, "mtu=1360")

	ip := netip.MustParseAddr
	bob, far, near, host := ip("3fff:1:1100::1:1"), ip("3fff:1:2000::ffff"), ip("fdf0:1413:668c::ffff"), ip("fdf0:1413:668c:8800::1:1")
	packet := func(src, out, dst netip.Addr, edit func([]byte) []byte) []byte {
		return edit(valley.Wrap(append([]byte{0x60, 0, 0, 0, 0, 0, unix.IPPROTO_NONE, 64}, make([]byte, 32)...), valley.Header{Pairs: [4]netip.Addr{src, far, out, dst}}))
	}
	asItIs := func(p []byte) []byte { return p }
	var raw int
	n.inside("bob", func() (err error) {
		raw, err = unix.Socket(unix.AF_INET6, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.IPPROTO_RAW)
		return err
	})
	defer unix.Close(raw)
	beyond := n.tap("alice")
	for _, c := range []struct {
		reason string
		packet []byte
	}{
		{"header_too_long", packet(bob, near, host, func(p []byte) []byte { p[5], p[valley.LengthAt] = 72, 8; return append(p, make([]byte, 32)...) })},
		{"header_too_long", packet(bob, near, host, func(p []byte) []byte { p[valley.LeftAt] = 2; return p })},
		{"header_version", packet(bob, near, host, func(p []byte) []byte { p[valley.VersionAt]++; return p })},
		{"header_loops", packet(bob, near, near, asItIs)},
		{"header_loops", packet(bob, near, host, func(p []byte) []byte { p[valley.LeftAt] = 0; return p })},
		{"transit_not_offered", packet(bob, far, ip("3fff:1:3100::1:1"), asItIs)},         // back to the provider
		{"transit_not_offered", packet(bob, near, ip("fdf0:1413:668c:800::1:1"), asItIs)}, // down to a customer
		{"transit_not_offered", packet(ip("3fff:1:2100::1:1"), near, host, asItIs)},       // from a customer
	} {
		name := `dropped_packets_total{reason="` + c.reason + `"}`
		before := n.metric("R2", name)
		if err := unix.Sendto(raw, c.packet, 0, &unix.SockaddrInet6{Addr: far.As16()}); err != nil {
			t.Fatal(err)
		}
		n.until("R2 counts "+c.reason, func() bool { return n.metric("R2", name) == before+1 })
	}
	beyond.drain(false, func(packet []byte, _ int) {
		if _, ok := valley.Read(packet); ok {
			t.Errorf("Alice has got %x", packet)
		}
	})
}

// pingByValley returns a command for Bob.
func (n internet) pingByValley() string {
	n.untilRoutes(6, peering)
	routes := n.routes("bob", alice)
	return "ping -c1 -W1 -I " + routes[len(routes)-1].Src.String() + " " + routes[len(routes)-1].Dst.String()
}

func TestATransitIsOneHopInItsSendersQueueAndMendsItsSwap(t *testing.T) {
	n := start(t, withTransit()+"links: [{between: [R2, R3], rate: 100mbit}]")
	ping := n.pingByValley()
	n.until("the ping comes from the queue of B1", func() bool {
		before := n.queues("R2", "R3")["neighbour B1"].Bytes
		return n.try("bob", ping+" -s1000").ok && n.queues("R2", "R3")["neighbour B1"].Bytes > before+1000
	})
	testbed.Contains(t, n.on("bob", ping), "ttl=58") // after six domains
	testbed.Contains(t, n.try("bob", ping+" -t4").out, "From 3fff:1:2000::1 ", "Time exceeded")

	for _, harm := range []string{
		"tc filter del dev nira-transit egress", "tc qdisc del dev nira-transit clsact", "ip link set nira-swapped down",
		"ip link set nira-swapped address 02:00:00:00:00:01", "ip link del nira-transit",
	} {
		n.on("R2", harm)
		n.until("R2 has undone "+harm, func() bool { return n.try("bob", ping).ok })
	}

	n.lab("kill R2")
	n.on("bob", ping)
	n.edit("R2", withoutTransit)
	n.lab("start R2")
	n.until("R2 has removed what its last run left", func() bool { return !n.try("R2", "ip link show nira-transit").ok })
}

func TestATransitNeedsOnlyItsDropInAndSaysSo(t *testing.T) {
	n := start(t, withTransit())
	testbed.Need(t, "setpriv")
	ping := n.pingByValley()
	n.lab("kill R2")
	testbed.Contains(t, n.on("R2", "nira clean --config /none"), "device nira-transit")
	n.expectNoSwap("R2")

	border := " nira border --config " + n.Path("R2", "config.yaml")
	daemon, _ := n.background("R2", onlyCapabilitiesOf(t, "nira-border.service")+border)
	n.until("R2 says what it lacks", func() bool { return strings.Contains(n.get("R2", "/health").out, "CAP_BPF") })
	n.expectNoSwap("R2")
	n.until("Bob is told", func() bool { return strings.Contains(n.try("bob", ping).out, "From 3fff:1:2000::1 ") })
	n.untilRoutes(5, peering)

	if err := daemon.Process.Signal(unix.SIGTERM); err != nil {
		t.Fatal(err)
	}
	n.until("R2 has stopped", func() bool { return !n.try("R2", "ip link show nira-border").ok })
	n.background("R2", onlyCapabilitiesOf(t, "nira-border.service", "transit.conf")+border)
	n.until("the transit works", func() bool { return n.try("bob", ping).ok })
	n.get("R2", "/health").succeeds(t)
}
