package e2e

import (
	"fmt"
	"net"
	"net/netip"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/demo"
	"github.com/nira/nira/internal/lab"
	"github.com/nira/nira/internal/testbed"
)

// hops runs the stock traceroute, and names each hop by the node that has its address.
func (n internet) hops(node, args string) string {
	owners := map[string]string{}
	for _, node := range decode[lab.Status](n.t, n.lab("status --json")).Nodes {
		for _, addr := range node.Addresses {
			owners[addr.String()] = string(node.Name)
		}
	}
	var hops []string
	for _, line := range strings.Split(strings.TrimSpace(n.on(node, "traceroute -6 -n -q1 -N1 -m9 "+args)), "\n")[1:] {
		hops = append(hops, owners[strings.Fields(line)[1]])
	}
	return strings.Join(hops, " ")
}

func TestBobHasFiveRoutesAndStockToolsFollowEach(t *testing.T) {
	n := start(t, "")
	var paths []string
	for _, r := range n.routes("bob", "ALICE.nira.test") {
		paths = append(paths, r.Path.Join(" "))
		testbed.Contains(t, n.on("bob", fmt.Sprintf("ping -c1 -I %s %s", r.Src, r.Dst)), fmt.Sprint("ttl=", 64-len(r.Path)))
		if got := n.hops("bob", fmt.Sprintf("-s %s %s", r.Src, r.Dst)); got != r.Path.Join(" ")+" alice" {
			t.Errorf("traceroute on %v passes %s", r.Path, got)
		}
	}
	if want := []string{peering, viaR1, "N1 R2 B1 R3 N3", "N1 R1 B1 B2 R3 N3", "N1 R2 B1 B2 R3 N3"}; !slices.Equal(paths, want) {
		t.Errorf("the routes are %q", paths)
	}
	var traced []string
	trace := decode[api.Trace](t, n.on("bob", "nira traceroute --json alice"))
	if trace.Name != alice {
		t.Errorf("the trace is to %q", trace.Name)
	}
	for _, hop := range trace.Hops {
		traced = append(traced, string(hop.Domain))
	}
	if got := strings.Join(traced, " "); got != peering+" " {
		t.Errorf("nira traceroute passes %s", got)
	}

	var links []string
	for _, l := range n.status("bob").UpGraph {
		links = append(links, fmt.Sprint(l.From, "-", l.To, " ", l.State))
	}
	if want := []string{"N1-R1 up", "R1-B1 up", "N1-R2 up", "R2-B1 up", "R2-R3 up"}; !slices.Equal(links, want) {
		t.Errorf("Bob knows %q", links)
	}
	for node, want := range map[string]string{ // Figures 4 and 5
		"R2": "up: 3fff:1:2000::/36 B1, fdf0:1413:668c::/49 bridge; " +
			"down: 3fff:1:2000::/36 blackhole, 3fff:1:2000::/64 self, 3fff:1:2100::/40 N1, 3fff:1:2200::/40 N2, " +
			"fdf0:1413:668c::/49 blackhole, fdf0:1413:668c::/64 self, fdf0:1413:668c:800::/53 N1, fdf0:1413:668c:1000::/53 N2; " +
			"bridge: fdf0:1413:668c:8000::/49 R3; routing: ",
		"B1": "up: 2000::/3 routing; down: 3fff:1::/32 blackhole, 3fff:1::/64 self, 3fff:1:1000::/36 R1, 3fff:1:2000::/36 R2, 3fff:1:3000::/36 R3; " +
			"bridge: ; routing: 3fff:2::/32 B2, 3fff:3::/32 B3, 3fff:4::/32 B4",
	} {
		tables := n.status(node).Tables
		if got := fmt.Sprintf("up: %s; down: %s; bridge: %s; routing: %s", rows(tables.Uphill), rows(tables.Downhill), rows(tables.Bridge), rows(tables.Routing)); got != want {
			t.Errorf("the tables of %s are %s", node, got)
		}
	}
	testbed.Contains(t, n.on("bob", "dig +short SVCB _nira."+alice), `10 . port=6473 ipv6hint=fdf0:1413:668c:8800::1:1 key65280="R3/N3"`)
	n.try("bob", "nira routes carol.nira.test").fails(t, "unknown name carol.nira.test")
	n.try("R1", "nira routes "+alice).fails(t, "work on a host")
}

func rows(entries []api.Entry) string {
	var list []string
	for _, e := range entries {
		list = append(list, e.Prefix.String()+" "+e.NextHop)
	}
	return strings.Join(list, ", ")
}

func TestPairsThatAreNoRouteAndSpoofedSources(t *testing.T) {
	n := start(t, "")
	const bobGlobal, bobPeering, aliceGlobal, alicePeering = "3fff:1:1100::1:1", "fdf0:1413:668c:800::1:1", "3fff:1:3100::1:1", "fdf0:1413:668c:8800::1:1"
	for pair, want := range map[string]string{
		bobGlobal + " " + alicePeering: "From 3fff:1::1 icmp_seq=1 Destination unreachable: No route",
		bobPeering + " " + aliceGlobal: "From fdf0:1413:668c::1 icmp_seq=1 Destination unreachable: No route",
		bobGlobal + " 3fff:1:3700::1":  "From 3fff:1:3000::1 icmp_seq=1 Destination unreachable: Address unreachable",
	} {
		testbed.Contains(t, n.try("bob", "ping -n -c1 -I "+pair).out, want)
	}

	// Bob takes an address of N2's.
	const stolen = "3fff:1:2200::66"
	taps := []tap{n.tap("R1"), n.tap("R2")}
	n.on("bob", "ip address add "+stolen+"/128 dev eth0 nodad")
	n.try("bob", "ping -c1 -W0.1 -I "+stolen+" "+aliceGlobal)
	n.until("N1 counts the drop", func() bool {
		return strings.Contains(n.on("N1", "nft list table ip6 nira_border"), "counter packets 1 ")
	})
	n.on("bob", "ping -c1 -I "+bobGlobal+" "+aliceGlobal)
	sources := map[string]int{}
	for _, provider := range taps {
		provider.drain(false, func(packet []byte, _ int) { sources[netip.AddrFrom16([16]byte(packet[8:])).String()]++ })
	}
	if sources[stolen] > 0 || sources[bobGlobal] == 0 {
		t.Errorf("N1's providers have had packets from %v", sources)
	}
}

// An error from P must go back through the provider that the packet came by.
func TestErrorsGetHomeWhenTheOtherProviderIsDown(t *testing.T) {
	n := start(t, `
domains:
  B1: {core: true}
  R1: {providers: [B1]}
  R2: {providers: [B1]}
  N1: {providers: [R1, R2]}
  M: {providers: [R2]}
  P: {providers: [R1, R2]}
  N3: {providers: [P]}
hosts: {bob: {domain: N1}, alice: {domain: N3}, carol: {domain: M}}
links: [{between: [P, N3], mtu: 1280}]
`)
	routes := n.routes("bob", alice)
	r := routes[slices.IndexFunc(routes, func(r api.Route) bool { return r.Path.Join(" ") == "N1 R1 B1 R2 P N3" })]
	n.lab("cut P R1") // P's address under R1 is the longest match for Bob's
	pair := fmt.Sprintf("%s %s", r.Src, r.Dst)
	testbed.Contains(t, n.try("bob", "ping -n -c1 -Mdo -s1400 -I "+pair).out, "Packet too big: mtu=1280")
	if got := n.hops("bob", "-s "+pair); got != "N1 R1 B1 R2 P N3 alice" {
		t.Errorf("traceroute passes %s", got)
	}
	n.lab("cut P N3")
	n.until("the error names the link", func() bool {
		return slices.ContainsFunc(n.routes("bob", alice), func(got api.Route) bool { return got.Path.Equal(r.Path) && got.Reason == "the link P-N3 is down" })
	})
	n.try("bob", "nira routes "+alice).fails(t, "no working route to alice.nira.test")
	n.try("bob", "nira ping "+alice).fails(t, "no working route to alice.nira.test")
}

// connect has bash on Bob open a connection to Alice by name, and returns its pair.
func (n internet) connect(listener net.Listener) string {
	n.t.Helper()
	command := n.labCommand("exec bob -- bash -c")
	command.Args = append(command.Args, fmt.Sprintf("echo >/dev/tcp/%s/%d", alice, listener.Addr().(*net.TCPAddr).Port))
	run(command).succeeds(n.t)
	conn, err := listener.Accept()
	if err != nil {
		n.t.Fatal(err)
	}
	defer conn.Close()
	return fmt.Sprint(netip.MustParseAddrPort(conn.RemoteAddr().String()).Addr(), " ", netip.MustParseAddrPort(conn.LocalAddr().String()).Addr())
}

// Alice's addresses and records stay, so she is a host with no agent.
func TestNewConnectionsToAPeerWithNoAgentTakeTheChosenRoute(t *testing.T) {
	n := start(t, "")
	n.lab("kill alice")
	var listener net.Listener
	n.inside("alice", func() (err error) { listener, err = net.Listen("tcp6", "[::]:0"); return err })
	defer listener.Close()
	pairs := map[string]string{}
	for _, r := range n.routes("bob", alice) {
		pairs[r.Path.Join(" ")] = fmt.Sprint(r.Src, " ", r.Dst)
	}
	expect := func(route string) {
		t.Helper()
		if got := n.connect(listener); got != pairs[route] {
			t.Errorf("the connection is %s, and %s is %s", got, route, pairs[route])
		}
	}
	expect(peering)
	n.on("bob", "nira use alice --via R2 --via b2")
	expect("N1 R2 B1 B2 R3 N3")
	n.lab("blackhole B2") // before the first packet, and nobody is told
	expect(peering)
	n.lab("heal")

	n.on("bob", "nira use alice --avoid R2")
	expect(viaR1)
	n.lab("kill bob")
	if n.try("bob", "ping -c1 -W0.2 -I "+pairs[peering]).ok {
		t.Error("the hard rule died with the agent")
	}
	n.on("bob", "ping -c1 nrls1") // ordinary lookups outlive it
	n.lab("start bob")
	n.untilRoutes(5, viaR1)
	src, dst, _ := strings.Cut(pairs[peering], " ")
	if n.try("bob", "ping -c1 -W0.2 -I "+pairs[peering]).ok || n.try("alice", "ping -c1 -W0.2 -I "+dst+" "+src).ok {
		t.Error("a packet crossed R2")
	}
	n.lab("cut N1 R1")
	n.try("bob", "nira routes alice").fails(t, `the choice of "nira use" avoids R2`)
	n.on("bob", "nira use alice --auto")
	expect(peering)

	n.try("bob", "nira use alice --via R7").fails(t, "no route to alice.nira.test crosses R7")
	n.try("bob", "nira use alice").fails(t, "--auto")
	testbed.Write(t, n.Path("bob", "update"), "server 3fff:1::53\nzone nira.test\nupdate add www.bob.nira.test 5 AAAA 3fff:2::53\nsend\n")
	n.on("bob", "nsupdate -k "+n.Path("bob", "tsig.key")+" "+n.Path("bob", "update"))
	n.lab("kill nrls2")
	n.try("bob", "nira use www.bob.nira.test --avoid B3").fails(t, "publishes no chain")

	unprivileged := func(args string) result {
		command := exec.Command(program, strings.Fields(args+" --socket "+n.Socket("bob"))...)
		command.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 65534, Gid: 65534}}
		return run(command)
	}
	unprivileged("routes alice").succeeds(t)
	unprivileged("use alice --via R2").fails(t, "only root")
}

func TestThePeersPreferenceOrdersRoutes(t *testing.T) {
	n := start(t, `
domains:
  B1: {core: true}
  B2: {core: true}
  N1: {providers: [B1]}
  N3: {providers: [B1, B2]}
hosts: {bob: {domain: N1}, alice: {domain: N3, prefer: [B2]}, carol: {domain: N1}}
`)
	n.untilRoutes(2, "N1 B1 B2 N3")
	n.on("bob", "nira use alice --avoid B2")
	n.untilRoutes(2, "N1 B1 N3")
	n.on("bob", "ping -c1 carol")
	n.lab("blackhole N1") // two hosts on one LAN need no border
	if routes := n.routes("bob", "carol"); len(routes) != 1 || routes[0].Path.Join(" ") != "N1" || routes[0].RTT == nil {
		t.Errorf("got %+v", routes)
	}
}

func TestTheDemo(t *testing.T) {
	reserve(t)
	command := exec.Command(program, "demo", "--json")
	got := decode[demo.Result](t, run(command).succeeds(t))
	if last := got.Ping.Routes[len(got.Ping.Routes)-1]; len(got.Addresses) != 3 || len(got.Routes) != 5 || got.Ping.Routes[0].Path.Join(" ") != viaR1 || last.Path.Contains("R1") || got.Ping.LongestGap == 0 {
		t.Errorf("got %+v", got)
	}
	expectNoTrace(t, fmt.Sprint("demo-", command.Process.Pid))
}
