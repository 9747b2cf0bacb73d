package e2e

import (
	"fmt"
	"net/netip"
	"os"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/nira/nira/internal/stream"
	"github.com/nira/nira/internal/testbed"
)

// This file puts Debian's BIRD and FRR in the Core.

// stock is a routing daemon in the place of B2's border. It announces its prefix and two others.
type stock struct {
	start func(n internet, folder string)
	// sessions is the command that lists those of BFD.
	sessions string
}

const birdConfig = `router id 2.2.2.2;
protocol device {}
protocol bfd { interface "*" { interval 300 ms; }; }
protocol kernel { ipv6 { export where source = RTS_BGP; }; %s graceful restart; }
protocol static { ipv6; route 3fff:2::/32 unreachable; route 3fff:77::/32 unreachable; route 3fff:1:1000::/36 unreachable; }
protocol bgp nira {
  local as 4200000002; neighbor fe80::1 %% 'B1' as 4200000001; bfd graceful; graceful restart;
  connect delay time 1; connect retry time 1; error wait time 1, 1;
  ipv6 { import all; export where source = RTS_STATIC; };
}
`

const frrConfig = `router bgp 4200000002
 bgp router-id 2.2.2.2
 no bgp ebgp-requires-policy
 no bgp network import-check
 no bgp default ipv4-unicast
 bgp graceful-restart
 neighbor fe80::1 remote-as 4200000001
 neighbor fe80::1 interface B1
 neighbor fe80::1 timers connect 1
 neighbor fe80::1 bfd
 address-family ipv6 unicast
  neighbor fe80::1 activate
  network 3fff:2::/32
  network 3fff:77::/32
  network 3fff:1:1000::/36
`

func startBIRD(n internet, folder, text string) {
	testbed.Need(n.t, "bird")
	testbed.Write(n.t, folder+"/bird.conf", text)
	n.background("B2", fmt.Sprintf("/usr/sbin/bird -f -c %s/bird.conf -s %[1]s/bird.ctl", folder))
}

func startFRR(n internet, folder string) {
	testbed.Need(n.t, "vtysh")
	script := fmt.Sprintf(`mount -t tmpfs none /var/tmp; cd %s; chmod 777 .; chmod a+r frr.conf
start() { daemon=$1; shift; /usr/lib/frr/$daemon -d -P 0 -i $PWD/$daemon.pid -z $PWD/zserv --vty_socket $PWD "$@"; }
start zebra -f /dev/null; start bfdd -f /dev/null --bfdctl $PWD/bfd; start bgpd -f $PWD/frr.conf`, folder)
	testbed.Write(n.t, folder+"/frr.conf", frrConfig)
	testbed.Write(n.t, folder+"/start", script)
	n.on("B2", "sh -e "+folder+"/start")
}

func TestTheCorePeersWithStockRouters(t *testing.T) {
	t.Parallel()
	for name, peer := range map[string]stock{
		"BIRD": {func(n internet, folder string) { startBIRD(n, folder, fmt.Sprintf(birdConfig, "")) }, "/usr/sbin/birdc -s %s/bird.ctl show bfd sessions"},
		"FRR":  {startFRR, "vtysh --vty_socket %s -c 'show bfd peers brief'"},
	} {
		t.Run(name, func(t *testing.T) {
			peerWith(start(t, "domains:\n  B1: {core: true}\n  B2: {core: true}\n  R1: {providers: [B1]}\nhosts: {bob: {domain: R1}}\n"), peer)
		})
	}
}

func peerWith(n internet, peer stock) {
	t, folder := n.t, n.Path("B2", "stock")
	n.lab("kill B2")
	n.on("B2", "nft flush ruleset")
	n.on("B2", "ip -6 route flush proto 178")
	n.on("B2", "ip route add 3fff:2::/64 dev lan")
	if err := os.Mkdir(folder, 0o755); err != nil {
		t.Fatal(err)
	}
	peer.start(n, folder)
	routing := func(want string) {
		t.Helper()
		testbed.Eventually(t, func() error {
			if got := rows(n.status("B1").Tables.Routing); got != want {
				return fmt.Errorf("B1 routes %q, not %q: %+v", got, want, n.neighbour("B1", "B2"))
			}
			return nil
		})
	}
	set := func(line string) {
		t.Helper()
		n.reload("B1", func(text string) string {
			return regexp.MustCompile(`as: 4200000002\n(    .*\n)*`).ReplaceAllString(text, "as: 4200000002\n    "+line+"\n")
		})
	}
	const all = "3fff:2::/32 B2, 3fff:77::/32 B2" // and never a part of our own
	routing(all)
	n.until("Bob reaches the other router", func() bool { return n.try("bob", "ping -c1 -W0.2 3fff:2::1").ok })

	// It keeps our route while we restart, as we keep its.
	if err := stream.Serve(t.Context(), n.ns("nrls2")); err != nil {
		t.Fatal(err)
	}
	s, err := stream.Start(n.ns("bob"), stream.UDP, netip.MustParseAddr("3fff:2::53"))
	if err != nil {
		t.Fatal(err)
	}
	udp := flow{s, t}
	for _, signal := range []syscall.Signal{syscall.SIGKILL, syscall.SIGTERM} {
		n.signal("B1", signal)
		n.until("B1 has stopped", func() bool { return n.pid("B1") == 0 })
		udp.Flowing(500, time.Minute)
		n.lab("start B1")
		n.untilSound("B1")
		udp.Flowing(1500, time.Minute)
	}
	set(`accept: ["3fff:2::/31"]`)
	routing("3fff:2::/32 B2")
	udp.lostNothing()

	set("max_prefixes: 2")
	n.until("the limit ends the session", func() bool { return strings.Contains(n.neighbour("B1", "B2").Reason, "max_prefixes") })
	set("bfd: 300ms")
	routing(all)
	testbed.Write(t, folder+"/sessions", fmt.Sprintf(peer.sessions, folder))
	n.until("BFD is up", func() bool {
		return regexp.MustCompile(`fe80::1 .*\b[Uu]p\b`).MatchString(n.on("B2", "sh "+folder+"/sessions"))
	})
	// BGP's own packets still pass, so only BFD can notice.
	testbed.Write(t, folder+"/drop", "table ip6 test { chain out { type filter hook output priority 0; udp dport 3784 drop; }; }")
	logged := len(n.log("B1"))
	n.on("B2", "nft -f "+folder+"/drop")
	n.until("BFD ends the session", func() bool { return strings.Contains(n.log("B1")[logged:], `"link down" neighbour=B2`) })
}

func TestABorderReadsTheRoutesOfItsOwnBGPDaemon(t *testing.T) {
	n := echoing(t, oneRoute)
	n.reload("B2", func(text string) string {
		return strings.Replace(regexp.MustCompile(` +as: \d+\n`).ReplaceAllString(text, ""), "core:\n", "core:\n  kernel_table: 1000\n", 1)
	})
	startBIRD(n, n.Path("B2", ""), fmt.Sprintf(birdConfig, "kernel table 1000;"))
	n.untilRoutes(1, "N1 R1 B1 B2 N3")
	n.flow(stream.TCP)
	n.try("B2", "nira drain B1").fails(t, "another daemon")
	n.on("B2", "/usr/sbin/birdc -s "+n.Path("B2", "bird.ctl")+" disable nira")
	n.until("the route goes", func() bool { return len(n.status("B2").Tables.Routing) == 0 })
}

func TestADrainedCoreLinkIsUsedLast(t *testing.T) {
	n := start(t, "domains:\n  B1: {core: true}\n  B2: {core: true}\n  B3: {core: true}\n")
	n.reload("B3", strings.NewReplacer("core:\n", "core:\n  transit: true\n").Replace)
	for _, step := range []struct{ flags, from1, from2 string }{{"", "B3", "B3"}, {"--undo", "B2", "B1"}} {
		n.on("B1", "nira drain B2 "+step.flags)
		n.until("both ends move", func() bool {
			return strings.Contains(rows(n.status("B1").Tables.Routing), "3fff:2::/32 "+step.from1) && strings.Contains(rows(n.status("B2").Tables.Routing), "3fff:1::/32 "+step.from2)
		})
	}
	n.expectNoFlap("B1", "B2", "B3")
}
