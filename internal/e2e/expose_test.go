package e2e

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/exposure"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/stream"
	"github.com/nira/nira/internal/testbed"
	"github.com/nira/nira/tipp"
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

func TestStoredAndConfiguredRulesShareTheLimits(t *testing.T) {
	n := start(t, exposing)
	ports := ""
	for port := range exposure.MaxConfined {
		ports += fmt.Sprint(" tcp/", 100+port)
	}
	n.expose("--gamma 1" + ports)
	n.lab("kill alice")
	n.edit("alice", func(text string) string { return text + "expose: {services: [{port: tcp/22, gamma: 0}]}\n" })
	n.try("alice", "timeout 20 nira agent --config "+n.Path("alice", "config.yaml")).fails(t, "65 services have a region or a gamma", "take some out of the configuration")
}

func TestNamedSourcesFollowRenumbering(t *testing.T) {
	n := echoing(t, exposing)
	n.expose("tcp/7000 --from N2")
	n.expose("tcp/7001 --from carol.nira.test")
	n.reload("N2", func(text string) string { return text + "budget: {peering: 0}\ngrace: 0s\n" })
	n.until("the peering's prefixes have left the rules", func() bool {
		rules := n.expose("").Rules
		return len(rules[0].Prefixes) == 1 && len(rules[1].Prefixes) == 1
	})
	n.reload("N2", func(text string) string { return strings.Replace(text, "peering: 0", "peering: 8", 1) })
	n.until("both are admitted by every route", func() bool {
		byDomain, _ := n.plainRoutes("N2", stream.Port)
		byHost, _ := n.plainRoutes("carol", stream.SinkPort)
		return len(byDomain) == 3 && len(byHost) == 3
	})
	n.expectPlain("N2", stream.SinkPort, 0)
}

func TestAServiceKeepsToItsRegion(t *testing.T) {
	n := echoing(t, exposing)
	talk := n.flow(stream.TCP)
	defer talk.Stop(0)
	n.untilCarriedBy("R2")
	n.expose("tcp/7000 --from N1 --through R1,B1,R3")
	n.through("R1", "R2", stream.Port, func() { talk.lives("in the region") })
	n.expectByName("bob", stream.Port, true)
	n.expectByName("carol", stream.Port, false)
	if open, _ := n.plainRoutes("N1", stream.Port); !slices.Equal(open, []string{viaR1}) {
		t.Errorf("plain addresses connect by %q", open)
	}
	if inside, outside := n.status("B1").Announcements, n.status("B2").Announcements; inside[0].Entries == 1 || outside[0].Entries != 1 {
		t.Errorf("B1 has %+v, and B2 %+v", inside, outside)
	}
	x := decode[api.Explanation](t, n.on("alice", "nira expose --json --explain bob tcp/7000"))
	var fates []string
	for _, f := range x.Routes {
		fates = append(fates, f.Path.Join(" ")+": "+f.DroppedBy)
	}
	slices.Sort(fates)
	if want := "N1 R1 B1 B2 R3 N3: R3, " + viaR1 + ": , N1 R2 B1 B2 R3 N3: R3, N1 R2 B1 R3 N3: B1, " + peering + ": R3"; strings.Join(fates, ", ") != want || !x.Passes {
		t.Errorf("got %q, want %q", fates, want)
	}

	// With no route left inside, none outside is taken.
	n.lab("cut R1 B1")
	outside := n.tap("R2")
	if err := n.knock("bob", netip.Addr{}, n.resolve("bob", alice), stream.Port, time.Second); err == nil {
		t.Error("Bob has connected from outside the region")
	} else if to, from := outside.ports(stream.Port); to+from > 0 {
		t.Errorf("R2 has carried %d and %d packets", to, from)
	}
	n.lab("heal")
	talk.lives("once the region is whole")
}

func TestAPeerTakesTheRoutesWhoseSourceIsAdmitted(t *testing.T) {
	n := echoing(t, exposing)
	n.expose("tcp/7000 --from R1")
	n.expectByName("bob", stream.Port, true)
	talk := n.flow(stream.TCP)
	defer talk.Stop(0)
	n.through("R1", "R2", stream.Port, func() { talk.lives("by R1") })
	if n.convictions() > 0 {
		t.Errorf("it has had to search:\n%s", n.log("bob"))
	}
}

func TestAnAddressAsASourceAdmitsItsAgentAndNoNeighbour(t *testing.T) {
	n := echoing(t, exposing)
	bob := n.status("bob").Addresses[0].Address
	n.expose("tcp/7000 --from " + bob.String())
	n.expectByName("bob", stream.Port, true)
	beside := addressing.Address(netip.PrefixFrom(bob, 64).Masked(), 1, 0xfe)
	n.on("bob", "ip address add "+beside.String()+" dev eth0 nodad")
	if err := n.knock("bob", beside, n.status("alice").Addresses[0].Address, stream.Port, 20*time.Second); !errors.Is(err, syscall.EACCES) {
		t.Errorf("%s gets %v", beside, err)
	}
}

func TestRulesHoldThroughAValley(t *testing.T) {
	n := start(t, withTransit())
	if err := stream.Serve(t.Context(), n.ns("bob")); err != nil {
		t.Fatal(err)
	}
	n.untilRoutes(6, peering)
	n.on("bob", "nira expose tcp/7000 --from N3")
	n.on("bob", "nira expose tcp/7001 --from fc00::/8")
	bob := n.resolve("alice", "bob")
	n.on("alice", "nira routes bob") // so that Bob has seen her answer in N3
	n.leaveOnlyTheValley()
	if err := n.knock("alice", netip.Addr{}, bob, stream.Port, 20*time.Second); err != nil {
		t.Error("a host of the domain gets", err)
	}
	if err := n.knock("alice", netip.Addr{}, bob, stream.SinkPort, 20*time.Second); !errors.Is(err, syscall.EACCES) {
		t.Error("a host that is not admitted gets", err)
	}
}

func TestRulesHoldOnOrdinaryUplinks(t *testing.T) {
	r := newRoaming(t)
	r.server.configure("expose: {closed: true}")
	r.laptop.configure("")
	testbed.Contains(t, r.server.until("nira expose tcp/7000 --from laptop"), "only this host's own filter")
	r.server.try("nira expose tcp/7000 --through R1").fails(t, "a region needs a border")
	talk := r.laptop.stream(stream.TCP, "server")
	defer talk.Stop(0)
	for to, port := range map[netip.Addr]uint16{r.laptop.identityOf("server"): stream.SinkPort, netip.MustParseAddr("2001:db8:3:1::9"): stream.Port} {
		if _, err := stream.Dial(r.laptop.Namespace, "tcp6", to, port); !errors.Is(err, syscall.EACCES) {
			t.Errorf("%s, port %d: got %v", to, port, err)
		}
	}
	r.server.sh("nira expose tcp/7000 --from 2001:db8:1::/48,2001:db8:2::/48")
	r.fibre.silence(true)
	talk.lives("without the fibre")
}

func TestAServiceHasItsOwnGamma(t *testing.T) {
	n := echoing(t, risky)
	talk := n.flow(stream.TCP)
	defer talk.Stop(0)
	for gamma, provider := range map[string]string{"0": "Safe", "1": "Cheap", "0.5": "Fair"} {
		n.expose("tcp/7000 --gamma " + gamma)
		n.through(provider, "Usual", stream.Port, func() { talk.lives("by " + provider) })
	}
	n.untilCarriedBy("Usual") // as other ports still are
}

func TestAnAnnouncementForAnotherHostsAddressIsRejected(t *testing.T) {
	n := echoing(t, exposing)
	victim, own := n.status("alice").Addresses[0].Address, n.status("dave").Addresses[0].Address
	n.lab("kill dave")
	conn, done := n.session("dave", "eth0", tipp.Hello{From: "dave", Role: tipp.Host})
	defer done()
	key, _ := keys.Load(n.Path("dave", "key.pem"))
	for addr, want := range map[netip.Addr]exposure.Outcome{victim: exposure.Rejected, own: exposure.Enforced} {
		closed := exposure.Announcement{Destination: exposure.Block(addr), Lifetime: time.Minute, Closed: true, Ephemeral: exposure.Port(exposure.UDP, 1)}
		conn.Send(exposure.Message{Set: []exposure.Announcement{closed.Sign(key, time.Now().UnixMicro())}}.Encode())
		for answered := false; !answered; {
			received, err := conn.Receive()
			if err != nil {
				t.Fatal(err)
			}
			services, _ := received.(tipp.Services)
			m, _ := exposure.Decode(services, tipp.Border)
			if answered = len(m.Receipts) > 0 && m.Receipts[0].Destination == closed.Destination; answered && m.Receipts[0].Verdicts[0].Outcome != want {
				t.Errorf("for %s, got %+v", addr, m.Receipts[0])
			}
		}
	}
	n.expectPlain("N1", stream.Port, 5)
}

func TestPastAQuotaABorderAggregatesAndNoPortOpens(t *testing.T) {
	n := echoing(t, exposing)
	n.reload("R3", func(text string) string { return text + "announcements: {customer_quota: 0}\n" })
	n.reload("N3", func(text string) string { return text + "announcements: {aggregate: true}\n" })
	if got := enforcers(n.expose("tcp/7000 --from N1 --closed")); got != "N3; N3; N3" {
		t.Errorf("with an aggregation point, got %s", got)
	}
	n.reload("N3", func(text string) string { return strings.Replace(text, "aggregate: true", "host_quota: 30", 1) })
	n.until("R3 says that it has no room", func() bool { return strings.Count(enforcers(n.expose("")), "N3,R3 aggregated") == 3 })

	var ports []string
	for port := 100; port < 200; port += 2 {
		ports = append(ports, fmt.Sprint(port))
	}
	testbed.Contains(t, n.on("alice", "nira expose --from N1 "+strings.Join(ports, " ")), "Warning: N3 has aggregated the rules", "a quota of 30")
	n.untilLogged("alice", "a border does not enforce all")
	n.expectByName("bob", stream.Port, true)
	for _, port := range []uint16{stream.Port, stream.SinkPort} {
		n.expectByName("carol", port, false)
		n.expectPlain("N2", port, 0)
	}
	testbed.Contains(t, n.on("alice", "nira expose --explain N2 tcp/7000"), "is refused", "dropped by alice.nira.test")
}

func TestARuleThatWouldCutTheCallersSessionAsksFirst(t *testing.T) {
	n := echoing(t, exposing)
	n.expectByName("bob", stream.Port, true)
	// As under sudo, only a parent has the variable.
	underSSH := func(from netip.Addr, line string) *exec.Cmd {
		command := n.labCommand("exec alice -- sh -c")
		command.Args = append(command.Args, "env -u SSH_CONNECTION "+line+"; exit $?")
		command.Env = append(os.Environ(), fmt.Sprintf("SSH_CONNECTION=%s 50000 %s 22", from, n.status("alice").Identity))
		return command
	}
	bob := n.status("bob")
	for _, from := range []netip.Addr{bob.Identity, bob.Addresses[0].Address} {
		for _, args := range []string{"--closed", "--block tcp/1-1000", "tcp/22 --from N2"} {
			run(underSSH(from, "nira expose "+args)).fails(t, "would cut off your own session", "--yes")
		}
	}
	if e := n.expose(""); e.Closed || len(e.Rules) > 0 {
		t.Fatalf("something has changed: %+v", e)
	}
	run(underSSH(bob.Identity, "nira expose tcp/22 --from N1 --closed")).succeeds(t)
	testbed.Need(t, "script")
	for _, answer := range []string{"no", "y"} {
		onTerminal := underSSH(bob.Identity, "script -qec 'nira expose --remove tcp/22' /dev/null")
		onTerminal.Stdin = strings.NewReader(answer + "\n")
		if testbed.Contains(t, run(onTerminal).out, "Go ahead? [y/N]"); len(n.expose("").Rules) == 0 != (answer == "y") {
			t.Errorf("the answer %q is not obeyed", answer)
		}
	}
	run(underSSH(bob.Identity, "nira expose --block tcp/22 --yes")).succeeds(t)

	for args, want := range map[string]string{
		"tcp/0": "write a port as", "tcp/22 --from 10.0.0.0/8": "only IPv6", "tcp/22 --from N9": "knows no host or domain N9", "tcp/22 --from a.example.com": "outside the zone",
		"tcp/22 --from=": "is empty", "--block tcp/22 --from N1": "blocked for everyone", "--remove udp/9": "no rule for udp/9", "tcp/1-9 --through R3": "for one port",
		"tcp/22 --gamma 2": "gamma is 2", "--block 6473": "the agents' own", "--explain N1": "SOURCE PORT", "--closed --open": "contradict",
		"tcp/22 --from " + bob.Identity.String(): "give the host's name", strings.Repeat("22 ", 257): "one command takes 256",
	} {
		n.try("alice", "nira expose "+args).fails(t, want)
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
