package e2e

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/identity"
	"github.com/nira/nira/internal/kernel"
	"github.com/nira/nira/internal/stream"
	"github.com/nira/nira/internal/testbed"
)

func TestStockProgramsOutliveEachFault(t *testing.T) {
	n := echoing(t, example)
	var listener net.Listener
	n.inside("alice", func() (err error) { listener, err = net.Listen("tcp6", ":80"); return err })
	defer listener.Close()
	page, feed := io.Pipe()
	go func() {
		_ = http.Serve(listener, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			for buffer := make([]byte, 100); ; w.(http.Flusher).Flush() {
				size, err := page.Read(buffer)
				if _, _ = w.Write(buffer[:size]); err != nil {
					return
				}
			}
		}))
	}()
	defer feed.Close()
	_, curl := n.background("bob", "curl -sN --noproxy * http://"+alice)
	curl.in = feed
	_, ping := n.background("bob", "ping -i0.05 -s3000 "+alice) // in fragments
	tcp, udp := n.socat("", "TCP6"), n.socat("", "UDP6")
	all := func() {
		t.Helper()
		for _, program := range []*talker{tcp, udp, curl} {
			program.echoes()
		}
		for len(ping.lines) > 0 {
			<-ping.lines
		}
		ping.prints("3008 bytes from ", func() {})
	}
	for _, c := range [][2]string{{"R2", "cut R2 R3 --silent"}, {"R1", "cut R1 B1"}, {"B2", "cut B2 R3"}, {"R2", "blackhole R2"}} {
		n.until("the route is via "+c[0], func() bool {
			routes := decode[api.Routes](t, n.on("bob", "nira use --json alice --via "+c[0])).Routes
			return routes[0].Active && !slices.ContainsFunc(routes, func(r api.Route) bool { return r.State != "up" })
		})
		all()
		n.lab(c[1])
		all()
		n.lab("heal")
	}
	for _, node := range []string{"bob", "alice"} {
		n.lab("kill " + node)
		all() // the kernel goes on alone
		n.lab("start " + node)
		n.untilRoutes(5, peering)
		n.on("bob", "nira use alice --via R1")
		n.through("R1", "R2", stream.Port, tcp.echoes)
		n.on("bob", "nira use alice --via R2")
		n.lab("blackhole R2")
		all()
		n.lab("heal")
	}
}

func TestAConnectionOutlivesRenumbering(t *testing.T) {
	n := echoing(t, strings.Replace(example, ", peers: [R3]", "", 1))
	for _, node := range []string{"bob", "alice"} { // an address must not be used while tentative
		n.inside(node, func() error { return kernel.Sysctl("ipv6/conf/eth0/accept_dad", "1") })
	}
	f, before := n.flow(stream.TCP), n.addresses()
	for _, domain := range []string{"N3", "N1"} { // every address of first one host, then the other
		provider := map[string][]string{"N3": {"R3"}, "N1": {"R1", "R2"}}[domain]
		for _, p := range provider {
			n.reconfigure(p, strings.NewReplacer("slot_bits: 4", "slot_bits: 6").Replace)
		}
		n.until("the addresses are new", func() bool {
			host := map[string]string{"N3": "alice", "N1": "bob"}[domain]
			addresses := n.status(host).Addresses
			return len(addresses) == 2 && !slices.ContainsFunc(addresses, func(a api.Address) bool {
				return slices.Contains(before["bob"], a.Address) || slices.Contains(before["alice"], a.Address)
			})
		})
		f.lives("after renumbering " + domain)
	}
	if f.Stop(0); strings.Contains(n.on("bob", "ip -6 address"), "tentative") {
		t.Error("an address is tentative")
	}
}

func TestOneDirectionFails(t *testing.T) {
	n := echoing(t, example)
	for _, from := range []string{"N1", "R3"} {
		n.on("bob", "nira use alice --via R2")
		f := n.flow(stream.UDP)
		n.on("R2", "nft add table ip6 f ; add chain ip6 f c { type filter hook forward priority 0 ; } ; add rule ip6 f c iifname "+from+" drop")
		f.lives("with one direction down")
		f.Stop(0)
		n.on("R2", "nft delete table ip6 f")
	}
}

// The receiver's agent acknowledges, so the sender can tell silence from failure.
func TestAOneWayStreamFailsOver(t *testing.T) {
	n := echoing(t, example)
	var sink net.PacketConn
	n.inside("alice", func() (err error) { sink, err = net.ListenPacket("udp6", ":9"); return err })
	defer sink.Close()
	conn, err := stream.Dial(n.ns("bob"), "udp6", n.resolve("bob", alice), 9)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	for _, word := range []string{"before", "after"} {
		n.until("Alice hears "+word, func() bool {
			_, _ = conn.Write([]byte(word))
			buffer := make([]byte, 10)
			_ = sink.SetDeadline(time.Now().Add(10 * time.Millisecond))
			size, _, _ := sink.ReadFrom(buffer)
			return string(buffer[:size]) == word
		})
		n.lab("blackhole R2")
	}
}

func TestTrafficReturnsToARouteThatHasHealed(t *testing.T) {
	n := echoing(t, example)
	f := n.flow(stream.RPC)
	n.lab("blackhole R2")
	f.lives("without R2")
	n.lab("heal")
	n.lab("blackhole R1") // while R2 is still held back
	f.lives("without R1")
	n.lab("heal")
	n.lab("blackhole R2")
	f.lives("without R2 again")
	n.lab("heal")
	n.through("R2", "R1", stream.Port, func() { f.lives("while it returns") })
	f.Stop(0)
}

func TestAConnectionOpensOnADeadRouteWithoutATimeout(t *testing.T) {
	n := echoing(t, example)
	id := n.resolve("bob", alice)
	if !identity.Space().Contains(id) || !strings.Contains(n.on("bob", "getent ahostsv6 "+alice), id.String()) {
		t.Fatalf("programs do not get the identity %s", id)
	}
	n.lab("blackhole R2")
	raw, _ := n.dial("bob", "tcp6", id, stream.Port).(*net.TCPConn).SyscallConn() // with no lookup that would warn the agent
	_ = raw.Control(func(fd uintptr) {
		if info, err := unix.GetsockoptTCPInfo(int(fd), unix.IPPROTO_TCP, unix.TCP_INFO); err != nil || info.Total_retrans > 0 {
			t.Errorf("TCP had to send its SYN again: %v", err)
		}
	})
}

func TestNarrowRoutes(t *testing.T) {
	t.Parallel()
	// TIPP tells of the first narrow link. Only ICMP can tell of the one in the Core.
	for via, link := range map[string]string{"R1": "N1, R1", "B2": "B1, B2"} {
		t.Run(via, func(t *testing.T) {
			n := echoing(t, example+"links: [{between: ["+link+"], mtu: 1280}, {between: [N3, R3], rate: 100mbit}]\n")
			id := n.resolve("bob", alice)
			const size = 4 << 20
			conn, got := n.dial("bob", "tcp6", id, stream.Port), make([]byte, size)
			_ = conn.SetDeadline(time.Now().Add(time.Minute))
			go func() { _, _ = conn.Write(make([]byte, size)) }()
			_, _ = io.ReadFull(conn, got[:size/8])
			n.lab("blackhole R2")
			if via == "B2" {
				n.lab("cut B1 R3 --silent")
			}
			if _, err := io.ReadFull(conn, got[size/8:]); err != nil {
				t.Fatalf("the transfer stalls on the narrow route: %v", err)
			}
			for _, mode := range []string{"--auto", "--redundant"} {
				n.on("bob", "nira use alice "+mode)
				udp := n.dial("bob", "udp6", id, stream.Port)
				for size := 1200; size <= 1501; size++ {
					testbed.Eventually(t, func() error { return echo(udp, map[bool]int{true: 8000, false: size}[size > 1500]) })
				}
				n.lab("heal")
			}
			n.lab("blackhole R2")
			n.on("bob", "nira use alice --via "+via)
			testbed.Eventually(t, func() error { return echo(n.dial("bob", "udp6", id, stream.Port), 1400) })
			testbed.Contains(t, n.on("bob", "ip route get "+id.String()), "mtu 1280")
		})
	}
}

func TestTwoAgentsOnOneLAN(t *testing.T) {
	n := echoing(t, "domains: {B1: {core: true}, N1: {providers: [B1]}}\nhosts: {bob: {domain: N1}, alice: {domain: N1}}\n")
	n.on("bob", "ip -6 neighbour flush all")
	n.socat("", "TCP6")
	n.on("bob", "ping -c1 bob.nira.test")
}

func TestAThousandFlowsMove(t *testing.T) {
	n := echoing(t, example)
	n.on("bob", "nira use alice --via B2")
	id, conns := n.resolve("bob", alice), make([]net.Conn, 1000)
	for i := range conns {
		conns[i] = n.dial("bob", map[int]string{0: "tcp6", 1: "udp6"}[i%2], id, stream.Port)
	}
	n.lab("cut B2 R3")
	for _, conn := range conns {
		_, _ = conn.Write([]byte("a burst that ICMP cannot keep up with"))
	}
	for i, conn := range conns {
		if i%2 == 1 {
			testbed.Eventually(t, func() error { return echo(conn, 10) })
		} else if _ = conn.SetDeadline(time.Now().Add(time.Minute)); func() error { _, err := conn.Read(make([]byte, 1)); return err }() != nil {
			t.Fatalf("flow %d has not moved", i)
		}
	}
}

func TestRedundantModeLosesAndDoublesNothing(t *testing.T) {
	n := echoing(t, example)
	n.on("bob", "nira use alice --redundant")
	for _, node := range []string{"bob", "alice"} {
		n.until(node+" has two routes", func() bool {
			return len(n.channels(node, func(c api.Channel) bool {
				return len(c.Paths) == 2 && c.Paths[0].Contains("R2") && c.Paths[1].Contains("R1")
			})) > 0
		})
	}
	n.expectNoLossWithoutR2()
	n.socat("", "TCP6")
}

func (n internet) expectNoLossWithoutR2() {
	n.t.Helper()
	f := n.flow(stream.UDP)
	n.lab("blackhole R2")
	f.Flowing(300, time.Minute)
	if got := f.Stop(time.Second); got.Received != got.Sent || got.Doubled != 0 {
		n.t.Errorf("got %+v", got)
	}
}

func TestAnIdleAgentSendsNothingToItsPeers(t *testing.T) {
	n := echoing(t, example)
	n.lab("blackhole R2") // a failed route is not retried either
	n.flow(stream.TCP).Stop(0)
	wire := n.tap("B1")
	testbed.Eventually(t, func() error {
		time.Sleep(3 * time.Second) // the stretch that must be quiet
		if to, from := wire.ports(6473); to+from > 0 {
			return fmt.Errorf("%d packets", to+from)
		}
		return nil
	})
}
