package e2e

import (
	"bytes"
	"crypto/rand"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/stream"
	"github.com/nira/nira/internal/testbed"
	"github.com/nira/nira/internal/testbed/stockdns"
	"github.com/nira/nira/tipp"
)

// rented adds a server, which is 198.18.N.2 and 2001:db8:N::2, and returns it and its ISP.
func (w *today) rented(name string, n int) (server, isp *machine) {
	server, isp = w.machine(name), w.provider(fmt.Sprint("isp", n), n)
	isp.cable("down", server, "eth0")
	isp.sh(fmt.Sprintf("ip address add 198.18.%d.1/24 dev down; ip address add 2001:db8:%[1]d::1/64 dev down nodad", n))
	server.sh(fmt.Sprintf(`ip address add 198.18.%d.2/24 dev eth0; ip address add 2001:db8:%[1]d::2/64 dev eth0 nodad
ip route add default via 198.18.%[1]d.1; ip route add default via 2001:db8:%[1]d::1`, n))
	return server, isp
}

// behindNAT gives a machine a private IPv4 address and nothing else, and returns its router.
func (w *today) behindNAT(name string, n int) *machine {
	w.rented(name+"nat", n)
	nat := w.router(name + "nat")
	nat.cable("lan", w.machine(name), "eth0")
	nat.sh("ip address add 192.168.1.1/24 dev lan")
	nat.mapTo("10000-19999")
	w.machine(name).sh("ip address add 192.168.1.2/24 dev eth0; ip route add default via 192.168.1.1")
	return nat
}

// mapTo has a NAT use a range of ports, and forget its mappings.
func (m *machine) mapTo(ports string) {
	m.sh(`nft 'flush ruleset; table ip nat {
chain out { type nat hook postrouting priority 100; oifname "eth0" meta l4proto udp masquerade to :` + ports + `; oifname "eth0" masquerade; }; }'`)
	if err := m.Run(func() error { return netlink.ConntrackTableFlush(netlink.ConntrackTable) }); err != nil {
		m.t.Fatal(err)
	}
}

// knotOverIPv4 starts a second Knot, for hosts that cannot reach the first.
func (w *today) knotOverIPv4(hosts ...string) {
	const address = "198.19.53.53"
	knot := stockdns.Server{Folder: w.t.TempDir(), Listen: netip.MustParseAddrPort(address + ":53"), Zone: "nira.test", File: w.backbone.path("zone")}
	for _, name := range hosts {
		key, err := keys.LoadTSIG(w.machine(name).path("etc/nira/tsig.key"))
		if knot.Keys = append(knot.Keys, key...); err != nil {
			w.t.Fatal(err)
		}
		w.machine(name).variables = []string{"NAME=" + name, "NRLS=" + address}
	}
	command, err := knot.Command("knotd")
	if err != nil {
		w.t.Fatal(err)
	}
	w.backbone.sh("ip address add " + address + " dev lo")
	w.backbone.start("knot4", strings.Join(command, " "))
}

func (m *machine) tunnelTo(name string) (found api.Tunnel) {
	m.t.Helper()
	for _, t := range decode[api.Tunnels](m.t, m.sh("nira tunnel list --json")).Tunnels {
		if string(t.Name) == name {
			found = t
		}
	}
	return found
}

// untilRoutedBy waits until a host has so many working routes to "server", and uses one of them.
func (m *machine) untilRoutedBy(working int, active string) {
	m.t.Helper()
	testbed.Eventually(m.t, func() error {
		got := m.try("nira routes server --json")
		if got.out == "" {
			return fmt.Errorf("no routes: %s", got.err)
		}
		up := slices.DeleteFunc(decode[api.Routes](m.t, got.out).Routes, func(r api.Route) bool { return r.State != tipp.Up })
		if len(up) != working || !slices.ContainsFunc(up, func(r api.Route) bool { return r.Active && r.Path.Join(" ") == active }) {
			return fmt.Errorf("want %d routes up and %s active, got %s", working, active, got.out)
		}
		return nil
	})
}

// echoesMegabytes checks that a bulk transfer comes back unchanged.
func (m *machine) echoesMegabytes(to netip.Addr) {
	m.t.Helper()
	conn, err := stream.Dial(m.Namespace, "tcp6", to, stream.Port)
	if err != nil {
		m.t.Fatal(err)
	}
	defer conn.Close()
	sent, got := make([]byte, 4<<20), make([]byte, 4<<20)
	_, _ = rand.Read(sent)
	_ = conn.SetDeadline(time.Now().Add(5 * time.Minute))
	go func() { _, _ = conn.Write(sent) }()
	if n, err := io.ReadFull(conn, got); err != nil || !bytes.Equal(sent, got) {
		m.t.Fatalf("%d bytes came back, and not as they were sent: %v", n, err)
	}
}

func TestThreeTunnelledBordersGiveAHostBehindNATAChoiceOfRoutes(t *testing.T) {
	const direct, relayed = "Home Hub", "Home Relay Hub"
	w := newToday(t, "laptop", "server")
	w.knotOverIPv4("laptop", "server")
	hub, _ := w.rented("Hub", 1)
	_, relayISP := w.rented("Relay", 2)
	home, _ := w.rented("Home", 3)
	server, _ := w.rented("server", 4)
	nat, laptop := w.behindNAT("laptop", 5), w.machine("laptop")
	testbed.Contains(t, w.follow("tunnels.md", "A private internet"), "Hub", "Relay", "provider")
	w.follow("tunnels.md", "Hosts")
	laptop.untilRoutedBy(2, relayed)
	testbed.Contains(t, home.tunnelTo("laptop").Remote, "198.18.5.2:1")
	testbed.Contains(t, hub.tunnelTo("Relay").Remote, "[2001:db8:2::2]")

	identity := decode[api.Resolution](t, laptop.sh("nira resolve server --json")).Address
	if err := stream.Serve(t.Context(), server.Namespace); err != nil {
		t.Fatal(err)
	}
	s, err := stream.Start(laptop.Namespace, stream.TCP, identity)
	if err != nil {
		t.Fatal(err)
	}
	defer s.Stop(0)
	flows := func(when string) {
		t.Helper()
		if !s.Flowing(50, 30*time.Second) {
			t.Fatal("the connection does not flow ", when)
		}
	}
	flows("at first")
	laptop.echoesMegabytes(identity)
	laptop.until("nira traceroute server | grep '^2 *Relay'")

	relayISP.silence(true)
	flows("without Relay")
	laptop.untilRoutedBy(1, direct)
	home.until("nira tunnel list | grep 'Relay.*down'")
	relayISP.silence(false)
	laptop.untilRoutedBy(2, relayed)
	laptop.sh("nira use server --avoid Relay")
	if trace := laptop.sh("nira traceroute server"); strings.Contains(trace, "Relay") {
		t.Errorf("the route crosses Relay:\n%s", trace)
	}
	laptop.sh("nira use server --via Relay")

	before := home.tunnelTo("laptop")
	nat.mapTo("20000-29999")
	flows("after the NAT has changed its port")
	if after := home.tunnelTo("laptop"); !strings.Contains(after.Remote, "198.18.5.2:2") || !after.Since.Equal(before.Since) {
		t.Errorf("the connection has not moved: it was %+v, and is %+v", before, after)
	}

	for m, role := range map[*machine]string{home: "border", laptop: "agent"} {
		m.sh("systemctl restart nira-" + role)
		flows("after a restart of " + m.name)
	}
	hub.sh("kill -9 $(cat /run/border.pid); rm /run/border.pid; while ip link | grep -q nira-t; do sleep 0.05; done; systemctl restart nira-border")
	flows("after Hub's crash")
	laptop.untilRoutedBy(2, relayed)

	hub.sh("nira tunnel end relay")
	laptop.untilRoutedBy(1, direct)
	flows("once Relay's tunnel has ended")
	if status := hub.sh("nira status"); strings.Contains(status, "Relay") {
		t.Errorf("Hub still knows Relay:\n%s", status)
	}
	if got := laptop.tunnelTo("Home"); got.State != "up" {
		t.Errorf("the laptop lists %+v", got)
	}
	laptop.sh("nira tunnel end Home")
	laptop.until("! ip link show nira-tunnel")
}

// runBorder starts one with no neighbours.
func (m *machine) runBorder(more string) {
	m.t.Helper()
	m.sh(fmt.Sprintf("nira keys create /etc/nira/border.pem; cat >/etc/nira/border.yaml <<END\ndomain: %s\nkey_file: border.pem\n%s\nEND\nsystemctl restart nira-border", m.name, more))
}

const hubCore = `core: {prefix: "3fff:a::/32", as: 65001}`

func TestAnInvitationWorksOnceAndExpires(t *testing.T) {
	w := newToday(t)
	hub, _ := w.rented("Hub", 1)
	shop, _ := w.rented("Shop", 2)
	thief := w.machine("thief")
	w.behindNAT("thief", 3)
	hub.runBorder(hubCore)
	shop.runBorder("")
	invite := func(args string) string { return strings.TrimSpace(hub.sh("nira tunnel invite " + args)) }

	for args, want := range map[string]string{
		"Hub": "is in the configuration", "a_b": "is not valid", "A --expires 1y": "from 1s to 720h", "A --address 1.2.3": "cannot be dialled",
		"A --cost -1": "from 0 to", "A --host --tag x": "leave them out", "A --host --peer": "give only one of --host and --peer",
		"A --host --address 3fff:a::1": "through the tunnel itself",
	} {
		hub.try("nira tunnel invite "+args).fails(t, want)
	}
	first := invite("Shop")
	second := invite("Shop --peer")
	shop.try("nira tunnel accept "+first).fails(t, "has been used, has expired, or was withdrawn")
	shop.try("nira tunnel accept "+second[:len(second)-9]).fails(t, "cut short")
	shop.try("nira tunnel accept hello").fails(t, "not an invitation")
	shop.try("nira tunnel accept "+invite("Other")).fails(t, "is for Other, and this is Shop")
	hub.sh("nira tunnel end Other")
	hub.try("nira tunnel end Shp").fails(t, `did you mean "Shop"`)

	brief := invite("thief --host --expires 1s")
	hub.until("! nira tunnel list | grep thief")
	thief.try("nira tunnel accept "+brief).fails(t, "expired at")

	hub.sh("systemctl restart nira-border")
	shop.sh("echo " + second + " | nira tunnel accept -")
	shop.until("nira status | grep 'Hub.*peer.*up'")
	shop.try("nira tunnel accept "+second).fails(t, "already has a tunnel to Hub")
	hub.try("nira tunnel invite shop").fails(t, "nira tunnel end Shop")

	once := invite("guest --host")
	thief.sh("nira tunnel accept --data first " + once)
	thief.try("nira tunnel accept --data second "+once).fails(t, "has been used")
	thief.try("nira tunnel accept --data first "+once).fails(t, "can have one border")
	thief.runBorder("")
	thief.try("nira tunnel invite A").fails(t, "no public address", "--address")
	shop.try("nira tunnel accept --data third --address 198.18.1.2 "+strings.TrimSpace(thief.sh("nira tunnel invite A --host --address 192.168.1.2"))).fails(t, "does not have the key of thief")

	hub.try(`echo 'neighbours: [{name: Shop, relationship: customer, interface: eth9, address: "fe80::2", key: "`+shop.key()+`"}]' >>/etc/nira/border.yaml; nira reload`).fails(t, "has a tunnel too")
	hub.sh("ip link delete " + string(hub.tunnelTo("Shop").Interface))
	hub.until("ip link show " + string(hub.tunnelTo("Shop").Interface) + " | grep LOWER_UP")
	hub.sh("nira tunnel end Shop")
	shop.until("nira tunnel list | grep 'down.*has been ended'")
	shop.sh("nira tunnel end Hub")
	shop.try("nira tunnel accept "+second).fails(t, "has been used")
	hub.sh("nira tunnel end guest; ! ip link | grep nira-t && ! ss -lun | grep 6474")
}

func TestATunnelCarriesFullPacketsOnAnyPath(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		address string
		mtu     int
	}{"IPv6": {"2001:db8:1::2", 1280}, "IPv4": {"198.18.1.9", 576}} {
		t.Run(name, func(t *testing.T) {
			w := newToday(t)
			hub, isp := w.rented("Hub", 1)
			shop, _ := w.rented("Shop", 2)
			hub.sh("ip address add 198.18.1.9/24 dev eth0") // which is not where its own packets come from
			hub.runBorder(hubCore)
			shop.runBorder("")
			shop.sh("ethtool -K eth0 tx off tx-udp-segmentation off")
			shop.sh("nira tunnel accept " + hub.sh("nira tunnel invite Shop --address "+c.address))
			if err := stream.Serve(t.Context(), hub.Namespace); err != nil {
				t.Fatal(err)
			}
			carries := func() {
				t.Helper()
				shop.until("ping -c 1 -W 1 -M do -s 1332 -I 3fff:a:100::1 3fff:a::1")
				shop.echoesMegabytes(netip.MustParseAddr("3fff:a::1"))
			}
			shop.sh("ip route add 3fff:a::1 dev " + string(shop.tunnelTo("Hub").Interface))
			carries()
			// The path narrows, and says nothing.
			isp.sh(`nft 'table inet quiet { chain out { type filter hook output priority 0; icmp type destination-unreachable drop; icmpv6 type packet-too-big drop; }; }'`)
			isp.sh(fmt.Sprint("ip link set wan mtu ", c.mtu))
			w.backbone.sh(fmt.Sprint("ip link set isp1 mtu ", c.mtu))
			carries()
		})
	}
}

func TestAHostOnATunnelIsOnTheLAN(t *testing.T) {
	w := newToday(t, "laptop", "server")
	w.knotOverIPv4("laptop", "server")
	hub, _ := w.rented("Hub", 1)
	w.behindNAT("laptop", 2)
	laptop, server := w.machine("laptop"), w.machine("server")
	hub.cable("lan", server, "eth0")
	hub.runBorder(hubCore + "\nlan: lan")
	hub.sh("ip address add 10.0.0.1/24 dev lan; echo 1 >/proc/sys/net/ipv4/ip_forward; nft 'table ip nat { chain out { type nat hook postrouting priority 100; ip saddr 10.0.0.2 masquerade; }; }'")
	server.sh("ip address add 10.0.0.2/24 dev eth0; ip route add default via 10.0.0.1")
	const configure = `nira keys create /etc/nira/agent.pem
printf 'name: %s.nira.test\nkey_file: agent.pem\nnrls: {servers: [%s], key_file: tsig.key}\n' $NAME $NRLS >/etc/nira/agent.yaml
`
	invitation := hub.sh("nira tunnel invite laptop --host")
	server.sh(configure + "echo 'interface: eth0' >>/etc/nira/agent.yaml; systemctl restart nira-agent")
	server.try("nira tunnel accept "+invitation).fails(t, "take interface and uplinks out")
	hub.until("nira status | grep server")
	// An agent that expects a tunnel takes it up by itself.
	laptop.sh(configure + "echo 'tunnel: {}' >>/etc/nira/agent.yaml")
	laptop.start("agent", "nira agent")
	laptop.until("grep 'no tunnel to a border' agent.log")
	laptop.sh("nira tunnel accept " + invitation)
	laptop.untilRoutedBy(1, "Hub")
	server.until("nira ping laptop --count 1")
	server.until("ping -c 1 -W 1 3fff:a::2:1")

	// Closing the host leaves its tunnel open.
	laptop.until("nira expose --closed | grep -E 'Hub +Hub'")
	laptop.until("nira ping server --count 1")

	// It cannot send from another's block.
	hub.sh(`nft 'table ip6 watch { chain in { type filter hook input priority 0; ip6 saddr 3fff:a::1:99 counter; }; }'`)
	laptop.sh("ip address add 3fff:a::1:99 dev nira-tunnel nodad; ! ping -c 1 -W 1 -I 3fff:a::1:99 3fff:a::1 && ping -c 1 -I 3fff:a::2:1 3fff:a::1")
	testbed.Contains(t, hub.sh("nft list table ip6 watch"), "packets 0 ")
}

func TestAnAgentWithOnlyFlagsIsLedToATunnel(t *testing.T) {
	w := newToday(t, "laptop")
	w.knotOverIPv4("laptop")
	hub, _ := w.rented("Hub", 1)
	w.behindNAT("laptop", 2)
	laptop := w.machine("laptop")
	hub.runBorder(hubCore)
	const agent = "nira agent --name laptop.nira.test --nrls $NRLS --key-file /etc/nira/tsig.key"
	const start, stop = agent + " >>agent.log 2>&1 & echo $! >pid", "kill $(cat pid); while [ -S /run/nira/agent.sock ]; do sleep 0.05; done"
	before := laptop.sh("cat /etc/resolv.conf")
	laptop.sh(start)
	laptop.until("nira status | grep '^Problem: this machine has no IPv6 uplink.*nira tunnel accept'")
	testbed.Contains(t, laptop.diagnosis(""), "problem addresses: there is no IPv6 uplink", "warning resolver: programs do not seem to ask the agent")

	laptop.sh("nira tunnel accept " + hub.sh("nira tunnel invite laptop --host") + stop)
	laptop.try(agent+" --metered eth0").fails(t, "has accepted a tunnel")
	laptop.sh("sed -i '1i nameserver ::1' /etc/resolv.conf; " + start)
	laptop.until("nira status | grep ' yes'; ping -c 1 -W 1 3fff:a::1; ! nira status | grep Problem")
	testbed.Contains(t, laptop.isWell(), "the agent has 3fff:a::/64 by Hub", "ok resolver")

	const closed = "nft 'table inet f { chain in { type filter hook input priority 0; policy drop; }; }';"
	testbed.Contains(t, hub.diagnosis(closed), "drops incoming UDP to port 6474", "drops incoming UDP to port 6472")
	testbed.Contains(t, hub.diagnosis("nft delete table inet f; iptables-nft -A INPUT -p udp --dport 6474 -j DROP;"), "the chain ip filter INPUT drops incoming UDP to port 6474")
	testbed.Contains(t, hub.diagnosis("iptables-nft -I INPUT -i eth0 -p udp -j ACCEPT;"), "ok firewall")

	laptop.sh(stop)
	laptop.until("nira clean")
	if after := laptop.sh("cat /etc/resolv.conf"); after != before {
		t.Errorf("the resolver was\n%s\nand is\n%s", before, after)
	}
}

func TestAPlainTUNIsALinkWithEitherBackEnd(t *testing.T) {
	w := newToday(t)
	hub, _ := w.rented("Hub", 1)
	shop, _ := w.rented("Shop", 2)
	for n, m := range []*machine{hub, shop} {
		m.start("socat", fmt.Sprintf("socat TUN,tun-name=tun0,iff-no-pi,iff-up UDP-DATAGRAM:198.18.%d.2:9000,bind=:9000", 2-n))
		m.until(fmt.Sprintf("ip link set tun0 mtu 1400; ip address add fe80::%d/64 dev tun0 nodad", n+1))
	}
	hub.runBorder(hubCore)
	shop.runBorder("")
	neighbour := `echo 'neighbours: [{name: %s, relationship: %s, interface: tun0, address: "%s", key: "%s"}]' >>/etc/nira/border.yaml; nira reload`
	hub.sh(fmt.Sprintf(neighbour, "Shop", "customer", "fe80::2", shop.key()))
	shop.sh(fmt.Sprintf(neighbour, "Hub", "provider", "fe80::1", hub.key()))
	const ping = "ping -c 1 -W 1 -s 1300 -I 3fff:a:100::1 3fff:a::1"
	shop.until(ping)
	for _, m := range []*machine{hub, shop} {
		m.sh("echo 'forwarding: xdp' >>/etc/nira/border.yaml; nira reload; ! ip link show tun0 | grep xdp")
		status := decode[api.Status](t, m.sh("nira status --json"))
		testbed.Contains(t, fmt.Sprint(status.Forwarding, status.Fallbacks), "kernel", "tun0: it has no Ethernet headers")
	}
	shop.sh(ping)
}

// With no address on the uplink itself, the kernel then picks the source that the tunnel has given, which leads into the tunnel.
func TestABorderDialsAnAddressInItsProvidersOwnPrefix(t *testing.T) {
	w := newToday(t)
	hub, isp := w.rented("Hub", 1)
	home, homeISP := w.rented("Home", 2)
	homeISP.sh("ip address add fe80::1/64 dev down nodad; ip route add 2001:db8:2::2 via fe80::2 dev down")
	home.sh(`ip address del 2001:db8:2::2/64 dev eth0; ip address add 2001:db8:2::2 dev lo; ip address add fe80::2/64 dev eth0 nodad
ip route replace default via fe80::1 dev eth0`)
	isp.sh("ip route add 2001:db8:1:100::/56 via 2001:db8:1::2")
	hub.runBorder(`uplinks: [{name: isp, interface: eth0, prefix: "2001:db8:1:100::/56"}]`)
	home.runBorder("")
	home.until("ping -c1 -W1 2001:db8:1:100::1")
	home.sh("nira tunnel accept " + hub.sh("nira tunnel invite Home --address 2001:db8:1:100::1"))
	for range 2 {
		home.until("ip route get 2001:db8:1:100::1 | grep 'src 2001:db8:1:' && nira tunnel list | grep 'Hub.* up'")
		before := hub.tunnelTo("Home")
		time.Sleep(5 * time.Second) // a silent tunnel is down after 4 s
		if after := hub.tunnelTo("Home"); !strings.HasPrefix(after.Remote, "[2001:db8:2::2]") || !after.Since.Equal(before.Since) {
			t.Fatalf("the tunnel was %+v, and is %+v", before, after)
		}
		home.sh("systemctl restart nira-border")
	}
}
