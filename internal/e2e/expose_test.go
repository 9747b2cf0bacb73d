package e2e

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/exposure"
	"github.com/nira/nira/internal/stream"
	"github.com/nira/nira/internal/testbed"
)

// Carol's shortest routes to Alice meet Bob's at R2. Dave is on Alice's own LAN.
const exposing = `zone: nira.test
domains:
  B1: {core: true}
  B2: {core: true}
  R1: {providers: [B1]}
  R2: {providers: [B1], peers: [R3]}
  R3: {providers: [B1, B2]}
  N1: {providers: [R1, R2]}
  N2: {providers: [R2]}
  N3: {providers: [R3]}
hosts:
  bob: {domain: N1}
  carol: {domain: N2}
  alice: {domain: N3}
  dave: {domain: N3}
`

func (n internet) expose(args string) api.Exposure {
	n.t.Helper()
	return decode[api.Exposure](n.t, n.on("alice", "nira expose --json "+args))
}

// enforcers lists each chain's borders from the bottom up.
func enforcers(e api.Exposure) string {
	var chains []string
	for _, c := range e.Chains {
		var borders []string
		for _, v := range c.Borders {
			borders = append(borders, string(v.Domain)+strings.TrimSuffix(" "+string(v.Outcome), " enforced"))
		}
		chains = append(chains, strings.Join(borders, ","))
	}
	return strings.Join(chains, "; ")
}

// knock opens a connection, from a source if one is given.
func (n internet) knock(node string, from, to netip.Addr, port uint16, patience time.Duration) error {
	dialler := net.Dialer{Timeout: patience}
	if from.IsValid() {
		dialler.LocalAddr = &net.TCPAddr{IP: from.AsSlice()}
	}
	return n.ns(node).Run(func() error {
		conn, err := dialler.DialContext(context.Background(), "tcp6", netip.AddrPortFrom(to, port).String())
		if err == nil {
			_ = conn.Close()
		}
		return err
	})
}

// expectByName connects through the agents. A refusal must be reported, and not just time out.
func (n internet) expectByName(node string, port uint16, admitted bool) {
	n.t.Helper()
	if err := n.knock(node, netip.Addr{}, n.resolve(node, alice), port, 20*time.Second); admitted && err != nil || !admitted && !errors.Is(err, syscall.EACCES) {
		n.t.Fatalf("%s, to port %d: want admitted to be %v, got %v", node, port, admitted, err)
	}
}

// plainRoutes returns those of a node's pairs of plain addresses by which it connects, and how many it has tried.
func (n internet) plainRoutes(node string, port uint16) (open []string, tried int) {
	n.t.Helper()
	for _, src := range n.status(node).Addresses {
		for _, dst := range n.status("alice").Addresses {
			if route, ok := addressing.Route(src.Segment, dst.Segment); ok {
				if tried++; n.knock(node, src.Address, dst.Address, port, 20*time.Second) == nil {
					open = append(open, route.Join(" "))
				}
			}
		}
	}
	slices.Sort(open)
	return slices.Compact(open), tried
}

func (n internet) expectPlain(node string, port uint16, routes int) {
	n.t.Helper()
	if open, tried := n.plainRoutes(node, port); len(open) != routes || tried == 0 {
		n.t.Fatalf("%s, to port %d: want %d routes of %d pairs, got %q", node, port, routes, tried, open)
	}
}

func TestOnlyAllowedHostsConnectAndTheRestAreDroppedEarly(t *testing.T) {
	t.Parallel()
	for _, backEnd := range []string{"kernel", "xdp"} {
		t.Run(backEnd, func(t *testing.T) {
			n := echoing(t, "forwarding: "+backEnd+"\n"+exposing)
			n.expectByName("carol", stream.Port, true)
			n.expose("tcp/7000 --from N1")
			n.until("every border enforces it", func() bool { return enforcers(n.expose("")) == "N3,R3,B1; N3,R3,B2; N3,R3" })

			link := n.tap("N3")
			n.expectByName("carol", stream.Port, false)
			n.expectPlain("carol", stream.Port, 0)
			n.expectPlain("N2", stream.Port, 0) // which has no agent
			if crossed, _ := link.ports(stream.Port); crossed > 0 {
				t.Errorf("%d packets have crossed into N3", crossed)
			}
			n.expectByName("dave", stream.Port, false)
			n.expectPlain("dave", stream.Port, 0)
			n.expectByName("carol", stream.SinkPort, true)
			n.expectPlain("bob", stream.Port, 5)
			n.expectPlain("N1", stream.Port, 5)
			if n.metric("R3", `dropped_packets_total{reason="refused"}`) == 0 {
				t.Error("R3 has counted no refusal")
			}

			talk := n.flow(stream.TCP)
			defer talk.Stop(0)
			n.lab("cut R2 R3 --silent")
			n.untilCarriedBy("B1")
			talk.lives("after the failover")

			n.on("carol", "nira use alice --sealed")
			n.expectByName("carol", stream.Port, false)
			n.expectByName("carol", stream.SinkPort, true)
			n.on("bob", "nira use alice --sealed")
			n.expectByName("bob", stream.Port, true)
		})
	}
}

func TestARefusalIsToldAndIsNoFailureOfARoute(t *testing.T) {
	n := echoing(t, exposing)
	call := n.flow(stream.Video)
	defer call.Stop(0)
	n.expose("--block udp/7000")
	n.untilLogged("bob", "the peer has refused a connection")
	beside := n.flow(stream.TCP)
	defer beside.Stop(0)
	if !beside.Flowing(2000, time.Minute) { // far longer than a conviction takes
		t.Fatal("the other stream has stopped")
	}
	testbed.Contains(t, n.on("bob", "nira status"), "refused udp/7000")
	testbed.Contains(t, n.on("bob", "nira routes alice"), "No route is at fault")
	n.expose("--remove udp/7000")
	call.lives("once the rule has gone")
	if n.convictions() > 0 {
		t.Errorf("a route has been blamed:\n%s", n.log("bob"))
	}

	// A domain that only says so is left like any other that drops a flow.
	n.untilCarriedBy("R2")
	n.on("R2", "nft add table ip6 f ; add chain ip6 f c { type filter hook forward priority 0 ; } ; add rule ip6 f c udp dport 7000 reject with icmpv6 admin-prohibited")
	n.untilCarriedBy("R1")
	call.lives("past the domain")
}

func TestRepliesToAClosedFixedPortAreNoFailureOfARoute(t *testing.T) {
	n := echoing(t, exposing)
	n.on("bob", "nira expose --closed")
	_, talk := n.background("bob", fmt.Sprintf("socat - UDP6:%s:%d,sourceport=5000", alice, stream.Port))
	n.until("Alice is told", func() bool {
		for range 20 {
			fmt.Fprintln(talk.in, "hello")
		}
		return strings.Contains(n.log("alice"), "the peer has refused")
	})
	n.untilLogged("bob", "the borders drop replies to a fixed port")
	n.on("bob", "nira expose udp/5000 --from alice")
	talk.echoes()
	if n.convictions() > 0 {
		t.Errorf("a route has been blamed:\n%s", n.log("bob"))
	}
}

func TestAClosedHostStillWorksAndItsRulesLast(t *testing.T) {
	n := echoing(t, exposing)
	if err := stream.Serve(t.Context(), n.ns("carol")); err != nil {
		t.Fatal(err)
	}
	n.reconfigure("alice", func(text string) string {
		return text + "expose:\n  lifetime: 3s\n  services:\n    - {port: tcp/7001, from: [carol]}\n"
	})
	n.expose("7000-7100 --from bob --closed")
	check := func() {
		t.Helper()
		n.until("every border enforces it", func() bool {
			e := n.expose("")
			return enforcers(e) == "N3,R3,B1; N3,R3,B2; N3,R3" && len(e.Warnings) == 0
		})
		n.expectByName("bob", stream.Port, true)
		n.expectByName("bob", stream.SinkPort, false) // by the longer match
		n.expectByName("carol", stream.SinkPort, true)
		n.expectByName("carol", stream.Port, false)
		n.expectByName("bob", 9, false)
		n.expectPlain("N1", stream.Port, 0)
		n.on("N2", "ping -c1 -w20 "+n.status("alice").Addresses[0].Address.String())
		for _, to := range []netip.Addr{n.resolve("alice", "carol"), n.status("carol").Addresses[0].Address} {
			for _, network := range []string{"tcp6", "udp6"} {
				conn := n.dial("alice", network, to, stream.Port)
				testbed.Eventually(t, func() error { return echo(conn, 100) })
			}
		}
		fragmented := n.dial("bob", "udp6", n.resolve("bob", alice), stream.Port)
		testbed.Eventually(t, func() error { return echo(fragmented, 4000) })
	}
	check()
	for _, flag := range []string{"", "--json"} {
		testbed.Contains(t, n.on("alice", "nft "+flag+" list ruleset"), "exposure", "refuse")
	}
	for _, node := range []string{"alice", "N3", "R3"} {
		n.lab("kill " + node)
		n.lab("start " + node)
	}
	n.until("R3 has the rules again", func() bool { return len(n.status("R3").Announcements) == 3 })
	check()
	n.try("alice", "nira expose --remove tcp/7001").fails(t, "in the agent's configuration")

	plain := n.status("alice").Addresses[0].Address
	n.lab("kill alice")
	n.until("the rules expire", func() bool { return len(n.status("B1").Announcements)+len(n.status("N3").Announcements) == 0 })
	if err := n.knock("N1", netip.Addr{}, plain, stream.Port, 20*time.Second); !errors.Is(err, syscall.EACCES) {
		t.Errorf("with no agent running, the host's filter gives %v", err)
	}
}

func TestANameThatIsNewToTheConfigurationIsNotRefusedAtTheStart(t *testing.T) {
	n := echoing(t, exposing+"links: [{between: [R3, N3], delay: 20ms}]")
	plain, done, failure := n.status("alice").Addresses[0].Address, make(chan struct{}), make(chan error, 1)
	go func() {
		for {
			select {
			case <-done:
				failure <- nil
				return
			default:
			}
			if err := n.knock("N1", netip.Addr{}, plain, stream.Port, 20*time.Second); err != nil {
				failure <- err
				return
			}
		}
	}()
	n.reconfigure("alice", func(text string) string { return text + "expose: {services: [{port: tcp/7000, from: [N1]}]}\n" })
	n.until("the name is known", func() bool { return len(n.expose("").Rules[0].Prefixes) > 0 })
	close(done)
	if err := <-failure; err != nil {
		t.Error(err)
	}
}

func TestThePageShowsAHostsRules(t *testing.T) {
	n := start(t, exposing)
	n.expose("tcp/7000 --from N1 --through R2,R3 --closed")
	n.expose("--block udp/53")
	p := browse(t, n.labCommand("web"))
	p.visit("node=alice")
	p.shows(".services", "tcp/7000", "within R2, R3", "nobody", "Ports with no rule are closed", "B2")
	p.fill(`.services input[placeholder="N1"]`, "N2")
	p.fill(`.services input[placeholder="tcp/22"]`, "tcp/7000")
	p.click("button", "Would it pass?")
	p.shows(".services", "is refused", "dropped by R3")
	p.looksRight("services")
	p.visit("node=R3")
	p.shows(".services", exposure.Block(n.status("alice").Addresses[0].Address).String())
}
