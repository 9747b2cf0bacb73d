package e2e

import (
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/stream"
	"github.com/nira/nira/internal/testbed"
	"github.com/nira/nira/tipp"
)

// This file is a border between ordinary providers and hosts with no agent.

// The start of any source in each uplink's LAN, as the web server writes it.
const byFibre, byCable = "2001:0db8:0001:0100:", "2001:0db8:0002:0100:"

// office has a gateway with two uplinks, a desk on its LAN, and a far server that tells each client its address.
type office struct {
	*today
	fibre, cable, hosting, gateway, desk, www *machine
}

func newOffice(t *testing.T, names ...string) office {
	w := newToday(t, append(names, "www", "payroll")...)
	testbed.Need(t, "radvd", "rdisc6", "dig", "nsupdate")
	o := office{w, w.provider("fibre", 1), w.provider("cable", 2), w.provider("hosting", 3), w.machine("gateway"), w.machine("desk"), w.machine("www")}
	for i, isp := range []*machine{o.fibre, o.cable} {
		wan := fmt.Sprint("wan", i+1)
		o.gateway.cable(wan, isp, "lan")
		o.gateway.sh("ip address add fe80::2/64 nodad dev " + wan)
		isp.sh(fmt.Sprintf("ip address add fe80::1/64 dev lan nodad; ip route add 2001:db8:%d:100::/56 via fe80::2 dev lan", i+1))
	}
	testbed.Write(t, o.fibre.path("radvd.conf"), `interface lan { AdvSendAdvert on; AdvRASrcAddress { fe80::1; }; };`)
	o.fibre.start("radvd", "radvd --nodaemon --logmethod stderr --config radvd.conf --pidfile /run/radvd.pid")
	// The route is what a DHCPv6 client leaves.
	o.gateway.sh("ip route add unreachable 2001:db8:1:100::/56 proto dhcp; ip link add lan up type bridge mcast_snooping 0")
	o.plug(o.desk)

	o.www.cable("eth0", o.hosting, "lan")
	o.hosting.sh("ip address add fe80::1/64 dev lan nodad; ip route add 2001:db8:3:1::/64 dev lan")
	o.www.sh("for a in fe80::9 2001:db8:3:1::9 2001:db8:3:1::10 2001:db8:3:1::11 2001:db8:3:1::12; do ip address add $a/64 dev eth0 nodad; done; ip route add default via fe80::1 dev eth0")
	for _, port := range []string{"80", "873"} {
		o.www.start("web", "socat TCP6-LISTEN:"+port+",fork,reuseaddr SYSTEM:'echo $SOCAT_PEERADDR $SOCAT_SOCKADDR'")
	}
	if err := stream.Serve(t.Context(), o.www.Namespace); err != nil {
		t.Fatal(err)
	}
	o.publish("www", "www.nira.test 1 AAAA 2001:db8:3:1::9")
	o.publish("payroll", "payroll.nira.test 1 AAAA 2001:db8:3:1::10")
	o.gateway.until("ip -6 route show default | grep wan1")
	return o
}

func (o office) plug(host *machine) {
	host.cable("eth0", o.gateway, host.name)
	o.gateway.sh("ip link set dev " + host.name + " master lan")
}

func (o office) publish(key string, records ...string) {
	o.t.Helper()
	o.www.until(fmt.Sprintf("nsupdate -k %s <<'EOF'\nserver %s\nzone nira.test\nadd %s\nsend\nEOF", o.machine(key).path("etc/nira/tsig.key"), knotAddress, strings.Join(records, "\nadd ")))
}

// takeResolver does as a host's network manager would.
func (o office) takeResolver() {
	o.t.Helper()
	o.desk.until(`rdisc6 -1 eth0 | sed -n 's/.*Recursive DNS server *: /nameserver /p' | grep . >resolvers; cat resolvers >/etc/resolv.conf`)
}

// fetch is a script that prints a connection's two addresses, as the server saw them.
func fetch(hostAndPort string) string {
	return "socat -u TCP6:" + hostAndPort + ",connect-timeout=1 -"
}

func (o office) untilLeaves(hostAndPort, source string) string {
	o.t.Helper()
	return o.desk.until(fetch(hostAndPort) + ` | grep '^\[` + source + `'`)
}

// untilRefused allows for a second SYN, since a socket ignores an error that comes during its first.
func (o office) untilRefused(hostAndPort, why string) {
	o.t.Helper()
	o.desk.until("socat -u TCP6:" + hostAndPort + ",connect-timeout=5 - 2>&1 | grep '" + why + "'")
}

func (m *machine) untilNeighbour(name string, state tipp.State, reason string) {
	m.t.Helper()
	testbed.Eventually(m.t, func() error {
		all := decode[api.Status](m.t, m.sh("nira status --json")).Neighbours
		if !slices.ContainsFunc(all, func(n api.Neighbour) bool {
			return string(n.Name) == name && n.State == state && strings.Contains(n.Reason, reason)
		}) {
			return fmt.Errorf("%s is not %s with %q: %+v", name, state, reason, all)
		}
		return nil
	})
}

// untilDesk waits for the desk's address in a prefix to be "preferred" or "deprecated", and returns it.
func (o office) untilDesk(state, prefix string) string {
	o.t.Helper()
	flags := map[string]string{"preferred": "-deprecated", "deprecated": "deprecated"}[state]
	return strings.TrimSpace(o.desk.until("ip -o address show to " + prefix + " -tentative " + flags + " | awk '{print $4}' | cut -d/ -f1 | head -1 | grep ."))
}

// edit keeps the file's inode, since the daemon sees /etc through an overlay of its own.
func (o office) edit(script string) string {
	o.t.Helper()
	return o.gateway.sh("sed '" + script + "' /etc/nira/border.yaml >edited; cat edited >/etc/nira/border.yaml; nira reload")
}

func (o office) stopBorder() {
	o.gateway.sh("kill $(cat /run/border.pid); rm /run/border.pid; while [ -S /run/nira/border.sock ]; do sleep 0.05; done")
}

func (o office) streamTo(kind stream.Kind, addr string) flow {
	o.t.Helper()
	s, err := stream.Start(o.desk.Namespace, kind, netip.MustParseAddr(addr))
	if err != nil {
		o.t.Fatal(err)
	}
	f := flow{s, o.t}
	f.lives("at the start")
	return f
}

const fibreLAN, cableLAN = "2001:db8:1:100::/64", "2001:db8:2:100::/64"

func TestAnOfficesHostsLeaveAFailedUplinkWithNoAgent(t *testing.T) {
	o := newOffice(t)
	o.follow("office.md", "Hosts with no agent")
	o.takeResolver()
	for prefix, source := range map[string]string{fibreLAN: byFibre, cableLAN: byCable} { // each provider drops the other's sources
		o.untilLeaves("www.nira.test:80,bind=["+o.untilDesk("preferred", prefix)+"]", source)
	}
	testbed.Contains(t, o.gateway.sh("ip -6 route"), "default via fe80::1 dev wan1 proto ra", "unreachable 2001:db8:1:100::/56 dev lo proto dhcp")
	// With no address on an uplink, the machine takes the cable's, which the system's default route would send by the fibre.
	o.gateway.until(fetch("[2001:db8:3:1::9]:80") + " | grep " + byCable)
	// The machine's own address on an uplink goes on working, by the system's default route.
	o.fibre.sh("ip route add 2001:db8:1:9::/64 dev lan")
	o.gateway.sh("ip address add 2001:db8:1:9::2/64 dev wan1 nodad")
	o.gateway.until(fetch("[2001:db8:3:1::9]:80") + " | grep 2001:0db8:0001:0009:")
	testbed.Contains(t, o.www.sh("dig @2001:db8:1:100::1 www.nira.test AAAA"), "REFUSED")

	for _, c := range []struct {
		isp          *machine
		prefix, left string
	}{{o.fibre, fibreLAN, byCable}, {o.cable, cableLAN, byFibre}} {
		c.isp.silence(true)
		o.gateway.untilNeighbour(c.isp.name, tipp.Down, "its router answers, but")
		o.untilDesk("deprecated", c.prefix)
		o.untilLeaves("www.nira.test:80", c.left)
		c.isp.silence(false)
		o.untilDesk("preferred", c.prefix)
	}

	o.gateway.sh("ip link set lan address 02:00:00:00:00:77")
	o.desk.until("rdisc6 -1 eth0 | grep 02:00:00:00:00:77")
	o.untilLeaves("www.nira.test:80", "2001")

	o.gateway.sh("nira drain cable")
	o.untilDesk("deprecated", cableLAN)
	o.gateway.sh("nira drain cable --undo")
	o.untilDesk("preferred", cableLAN)

	o.fibre.sh("ip link set lan down")
	o.gateway.untilNeighbour("fibre", tipp.Down, "no carrier")
	o.untilDesk("deprecated", fibreLAN)
}

func TestAnOfficeFollowsItsDelegatedPrefix(t *testing.T) {
	o := newOffice(t)
	o.follow("office.md", "Hosts with no agent")
	o.untilDesk("preferred", fibreLAN)
	renumber := func(from, to string) {
		o.fibre.sh(fmt.Sprintf("ip route del 2001:db8:1:%s::/56; ip route add 2001:db8:1:%s::/56 via fe80::2 dev lan", from, to))
		o.gateway.sh(fmt.Sprintf("ip route del 2001:db8:1:%s::/56 proto dhcp; ip route add unreachable 2001:db8:1:%s::/56 proto dhcp", from, to))
	}
	renumber("100", "200")
	o.untilLeaves("[2001:db8:3:1::9]:80,bind=["+o.untilDesk("preferred", "2001:db8:1:200::/64")+"]", "2001:0db8:0001:0200:")
	o.untilDesk("deprecated", fibreLAN)

	// While the border is stopped, one prefix changes and the other uplink is given up.
	o.stopBorder()
	renumber("200", "300")
	o.gateway.sh("sed -i /cable/d /etc/nira/border.yaml; systemctl restart nira-border")
	o.untilDesk("preferred", "2001:db8:1:300::/64")
	o.untilDesk("deprecated", "2001:db8:1:200::/64")
	o.untilDesk("deprecated", cableLAN)
	o.untilLeaves("[2001:db8:3:1::9]:80", "2001:0db8:0001:0300:")

	f := o.streamTo(stream.UDP, "2001:db8:3:1::9")
	o.gateway.sh("systemctl restart nira-border")
	f.lives("after a restart")
	if got := f.Stop(time.Second); got.Received != got.Sent {
		t.Errorf("a restart lost packets: %+v", got)
	}

	o.gateway.sh("ip route del 2001:db8:1:300::/56 proto dhcp")
	o.gateway.untilNeighbour("fibre", tipp.Down, "has been delegated")
	o.gateway.sh("ip route add unreachable 2001:db8:1:300::/60 proto dhcp")
	o.gateway.untilNeighbour("fibre", tipp.Up, "set slot_bits to 4")

	testbed.Contains(t, o.edit("/advertise/d"), "advertise")
	o.desk.until(`[ -z "$(ip -6 route show default)" ]`)
}

func TestAgentsAndCustomersHearOfAnOrdinaryUplink(t *testing.T) {
	o := newOffice(t, "laptop")
	o.follow("office.md", "Hosts with no agent")
	laptop, branch := o.machine("laptop"), o.router("branch")
	o.plug(laptop)
	testbed.Write(t, laptop.path("etc/nira/agent.yaml"), "name: laptop.nira.test\ninterface: eth0\nkey_file: agent.pem\nprefer: [cable]\nnrls: {servers: [\""+knotAddress+"\"], key_file: tsig.key}\n")
	laptop.sh("nira keys create /etc/nira/agent.pem; systemctl enable --now nira-agent")

	branch.cable("up0", o.gateway, "down0")
	branch.sh("ip address add fe80::2/64 dev up0 nodad; nira keys create /etc/nira/border.pem")
	o.gateway.sh("ip address add fe80::1/64 dev down0 nodad")
	neighbour := func(m *machine, name, relationship, link string) string {
		key := strings.TrimSpace(m.sh("nira keys show /etc/nira/border.pem"))
		return fmt.Sprintf("neighbours: [{name: %s, relationship: %s, %s, key: %q}]\n", name, relationship, link, key)
	}
	// The branch has an ordinary uplink beside the office, and a route server for its till.
	till := o.machine("till")
	till.cable("eth0", branch, "lan")
	branch.cable("wan", o.hosting, "branch")
	branch.sh("ip address add fe80::2/64 dev wan nodad")
	o.hosting.sh("ip address add fe80::1/64 dev branch nodad; ip route add 2001:db8:3:100::/56 via fe80::2 dev branch")
	testbed.Write(t, branch.path("etc/nira/border.yaml"), `domain: branch
key_file: border.pem
lan: lan
uplinks: [{name: hosting, interface: wan, prefix: "2001:db8:3:100::/56", router: "fe80::1"}]
route_server: {prefer: [cable, hosting]}
`+neighbour(o.gateway, "office", "provider", `interface: up0, address: "fe80::1"`))
	text, _ := os.ReadFile(o.gateway.path("etc/nira/border.yaml"))
	testbed.Write(t, o.gateway.path("etc/nira/border.yaml"), string(text)+neighbour(branch, "branch", "customer", `interface: down0, address: "fe80::2"`))
	o.gateway.sh("nira reload")
	branch.sh("systemctl enable --now nira-border")
	branch.until("ping -c1 -W1 -I 2001:db8:1:101::1 2001:db8:3:1::9; ping -c1 -W1 -I 2001:db8:2:101::1 2001:db8:3:1::9")

	till.until(fetch("[2001:db8:3:1::9]:80") + " | grep 2001:0db8:0002:0101:")

	// The agent's own default route decides, though its kernel takes the advertisements.
	laptop.until("ip address | grep 'dynamic'; ip -6 route get 2001:db8:3:1::11 | grep 'proto 179 src 2001:db8:2:100::1:1'")
	o.cable.silence(true)
	for _, m := range []*machine{laptop, branch} {
		m.until("nira status | grep -E 'office - cable +down'")
	}
	till.until(fetch("[2001:db8:3:1::9]:80") + " | grep 2001:0db8:0003:0100:")
	o.hosting.sh(`nft 'table ip6 mute { chain in { type filter hook input priority 0; icmpv6 type echo-request drop; }; }'`)
	branch.untilNeighbour("hosting", tipp.Down, "answers no echo")
	till.until(fetch("[2001:db8:3:1::9]:80") + " | grep 2001:0db8:0001:0101:")
	laptop.until("ip address show to " + cableLAN + " dynamic | grep deprecated; " + fetch("[2001:db8:3:1::11]:80") + " | grep " + byFibre + "0000:0000:0001:0001")
}

func TestARouteServerChoosesForItsHosts(t *testing.T) {
	o := newOffice(t)
	testbed.Contains(t, o.follow("office.md", "A route server"), "* office > fibre", "office > cable")
	o.untilDesk("preferred", "fd00::/8")
	if addresses := o.desk.sh("ip -o address show scope global"); strings.Count(addresses, "\n") != 1 {
		t.Errorf("the desk has more than its stable address:\n%s", addresses)
	}
	// The hard rule holds before any host has asked for the name.
	o.gateway.until("nft list set ip6 nira_routes named | grep 2001:db8:3:1::10")
	o.takeResolver()
	const unnamed = "[2001:db8:3:1::11]"
	for target, source := range map[string]string{
		"www.nira.test:80": byFibre, "www.nira.test:873": byCable, unnamed + ":80": byFibre, unnamed + ":873": byCable, "payroll.nira.test:80": byFibre, "payroll.nira.test:873": byFibre,
	} {
		o.untilLeaves(target, source)
	}

	// Packet Too Big finds its way through the translation, from the border and from beyond.
	o.gateway.sh("ip link set wan1 mtu 1492")
	o.fibre.sh("ip link set lan mtu 1492; ip link set wan mtu 1400")
	o.backbone.sh("ip link set fibre mtu 1400")
	o.desk.echoesMegabytes(netip.MustParseAddr("2001:db8:3:1::9"))

	// The far provider loses the way back to the fibre, which the border's check does not see.
	o.hosting.sh("ip route add blackhole 2001:db8:1::/48")
	o.untilLeaves("[2001:db8:3:1::9]:80", byCable)
	datagrams := o.streamTo(stream.UDP, "2001:db8:3:1::9")
	o.hosting.sh("ip route del 2001:db8:1::/48")
	o.untilLeaves("www.nira.test:80", byFibre)

	// The flow has stayed on the cable, and leaves it though no host asks for anything.
	o.hosting.sh("ip route add blackhole 2001:db8:2::/48")
	datagrams.lives("after the way back to the cable has failed")
	o.hosting.sh("ip route del blackhole 2001:db8:2::/48")
	o.fibre.silence(true)
	o.gateway.untilNeighbour("fibre", tipp.Down, "")
	datagrams.lives("after the fibre has failed")
	datagrams.Stop(0)
	o.untilLeaves("www.nira.test:80", byCable)
	o.untilLeaves(unnamed+":80", byCable)
	o.untilRefused("[2001:db8:3:1::10]:80", "unreachable")
	o.gateway.try("nira routes payroll").fails(t, "no allowed route")

	// A connection keeps its route when a better one comes back, and through a restart.
	open := o.streamTo(stream.TCP, "2001:db8:3:1::9")
	o.fibre.silence(false)
	o.untilLeaves("www.nira.test:80", byFibre)
	open.lives("after the fibre is back")
	o.stopBorder()
	o.untilLeaves(unnamed+":80", byFibre)
	o.gateway.sh("systemctl restart nira-border")
	o.untilLeaves("www.nira.test:80", byFibre)
	open.lives("after a restart")

	// A new hard rule cuts it.
	testbed.Contains(t, o.edit(`$a\    all: {match: {names: ["*"]}, require: {domains: [fibre]}}`), "route_server.profiles")
	o.gateway.until("nft list chain ip6 nira_routes guard_out | grep 'packets [1-9]'")
	o.untilLeaves(unnamed+":873", byFibre)
	open.Stop(0)
	o.edit(`s/require: {domains: .fibre.}}$/require: {tags: [none]}}/`)
	o.untilRefused(unnamed+":80", "Permission denied")

	// The zone is not signed, so with an anchor no new name is believed.
	o.gateway.try("nira resolve nobody").fails(t, "unknown name")
	testbed.Write(t, o.gateway.path("etc/nira/anchor"), "nira.test. DS 1 13 2 "+strings.Repeat("00", 32))
	testbed.Contains(t, o.edit(`s/nrls: {zone/nrls: {trust_anchor: anchor, zone/`), "route_server.nrls.trust_anchor")
	o.gateway.try("nira resolve nobody").fails(t, "fails DNSSEC validation", "nira.test. has no keys")
}

func TestARouteServerMovesADestinationAndLeavesTheRestAlone(t *testing.T) {
	o := newOffice(t, "twin", "laptop")
	// A VPN, and a rule of Docker's kind.
	vpn := o.machine("vpn")
	o.gateway.cable("vpn0", vpn, "eth0")
	vpn.sh("ip address add fe80::7/64 dev eth0 nodad; ip address add fd77::7 dev lo; ip route add default via fe80::2 dev eth0")
	o.gateway.sh(`ip address add fe80::2/64 dev vpn0 nodad; ip route add fd77::/64 via fe80::7 dev vpn0
nft 'table ip6 nat { chain POSTROUTING { type nat hook postrouting priority srcnat; ip6 saddr fd78::/64 masquerade; }; }'`)
	vpn.start("web", "socat TCP6-LISTEN:80,fork,reuseaddr SYSTEM:'echo $SOCAT_PEERADDR'")
	const foreign = "nft list table ip6 nat; ip -6 route show fd77::/64; ip -6 rule | grep -v 6490"
	before := o.gateway.sh(foreign)
	o.publish("twin", "twin.nira.test 1 AAAA 2001:db8:3:1::12", "twin.nira.test 1 AAAA 2001:db8:3:1::11",
		`_nira.twin.nira.test 1 SVCB 10 . ipv6hint=2001:db8:3:1::12 key65280="east/twin"`, `_nira.twin.nira.test 1 SVCB 20 . ipv6hint=2001:db8:3:1::11 key65280="west/twin"`)
	o.follow("office.md", "A route server")
	o.takeResolver()
	o.untilLeaves("[fd77::7]:80", "fd")

	// A host that has kept the first address reaches the second.
	testbed.Contains(t, o.untilLeaves("twin.nira.test:80", byFibre), ":0012]")
	o.edit(`$a\    west: {match: {names: ["*.nira.test"]}, avoid: {domains: [east]}}`)
	o.desk.until(fetch("[2001:db8:3:1::12]:80") + " | grep ':0011]$'")
	o.gateway.sh("systemctl restart nira-border")
	o.gateway.try("nira routes www").fails(t, "publishes no chain") // so the new table is in place
	o.desk.until(fetch("[2001:db8:3:1::12]:80") + " | grep ':0011]$'")
	o.gateway.sh("nira routes twin | grep 'forbidden: the profile west avoids east'")
	if redirects := snmp6(t, o.desk.Namespace, "Icmp6InRedirects"); redirects != 0 {
		t.Errorf("the host has been redirected %d times", redirects)
	}

	// An agent finds no border, and an address on a chain leads nowhere.
	laptop := o.machine("laptop")
	o.plug(laptop)
	testbed.Write(t, laptop.path("etc/nira/agent.yaml"), "name: laptop.nira.test\ninterface: eth0\nkey_file: agent.pem\nnrls: {servers: [\""+knotAddress+"\"], key_file: tsig.key}\n")
	laptop.sh("nira keys create /etc/nira/agent.pem; ip address add 2001:db8:2:100::77/64 dev eth0 nodad")
	laptop.start("agent", "nira agent --config /etc/nira/agent.yaml")
	laptop.until("grep 'agent started' agent.log")
	laptop.until(fetch("[2001:db8:3:1::10]:80,bind=[2001:db8:2:100::77]") + " 2>&1 | grep 'timed out'")
	if hosts := decode[api.Status](t, o.gateway.sh("nira status --json")).Hosts; len(hosts) > 0 {
		t.Errorf("an agent has subscribed: %+v", hosts)
	}

	// What another program removes comes back; and without the mode, nothing of it is left.
	o.gateway.sh("nft delete table ip6 nira_routes")
	o.untilLeaves("[2001:db8:3:1::10]:80", byFibre)
	const remains = "{ nft list tables; ip -6 rule; ip -6 route show table all; } | grep -e nira_routes -e 6490 -e 'proto 180'"
	o.stopBorder()
	o.gateway.sh(remains + "; nira clean")
	if left := o.gateway.try(remains); left.ok {
		t.Errorf("nira clean has left\n%s", left.out)
	}
	o.gateway.sh("systemctl restart nira-border")
	o.untilLeaves("[2001:db8:3:1::10]:80", byFibre)
	stable := o.untilDesk("preferred", "fd00::/8")
	o.gateway.try("{ sed '/^route_server/,$d' /etc/nira/border.yaml; echo 'advertise: true'; } >edited; cat edited >/etc/nira/border.yaml; nira reload").fails(t, "restart it")
	o.untilLeaves("[2001:db8:3:1::10]:80", byFibre)
	o.gateway.sh("systemctl restart nira-border")
	laptop.until("grep subscribed agent.log")
	o.gateway.until("! " + remains)
	o.untilDesk("deprecated", stable)
	if after := o.gateway.sh(foreign); after != before {
		t.Errorf("others' state was\n%s\nand is\n%s", before, after)
	}
}
