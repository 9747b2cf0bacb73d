package e2e

import (
	"fmt"
	"net/netip"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/stream"
	"github.com/nira/nira/internal/testbed"
	"github.com/nira/nira/tipp"
)

// This file is hosts with no border.

// roaming is a laptop with two uplinks, and a server with one.
type roaming struct {
	*today
	fibre, phone, hosting, laptop, server *machine
}

// attach gives a host 2001:db8:N:1::9/64 on an interface. The router's interface is "lan".
func (m *machine) attach(name string, router *machine, n int) {
	m.cable(name, router, "lan")
	router.sh(fmt.Sprintf("ip address add fe80::1/64 dev lan nodad; ip route add 2001:db8:%d:1::/64 dev lan", n))
	m.sh(fmt.Sprintf("ip address add fe80::9/64 dev %[1]s nodad; ip address add 2001:db8:%[2]d:1::9/64 dev %[1]s nodad; ip route add default via fe80::1 dev %[1]s metric %[2]d", name, n))
}

func newRoaming(t *testing.T) roaming {
	w := newToday(t, "laptop", "server")
	r := roaming{w, w.provider("fibre", 1), w.provider("phone", 2), w.provider("hosting", 3), w.machine("laptop"), w.machine("server")}
	r.laptop.attach("eth0", r.fibre, 1)
	r.laptop.attach("wwan0", r.phone, 2)
	r.server.attach("eth0", r.hosting, 3)
	for _, host := range []*machine{r.laptop, r.server} {
		if err := stream.Serve(t.Context(), host.Namespace); err != nil {
			t.Fatal(err)
		}
	}
	return r
}

// configure starts an agent as a service.
func (m *machine) configure(more string) {
	testbed.Write(m.t, m.path("etc/nira/agent.yaml"), fmt.Sprintf("name: %s.nira.test\nkey_file: agent.pem\nnrls: {servers: [%q], key_file: tsig.key}\n%s", m.name, knotAddress, more))
	m.sh("nira keys create /etc/nira/agent.pem; systemctl enable --now nira-agent")
	m.until("nira status | grep yes")
}

func (m *machine) stream(kind stream.Kind, name string) flow {
	m.t.Helper()
	s, err := stream.Start(m.Namespace, kind, m.identityOf(name))
	if err != nil {
		m.t.Fatal(err)
	}
	f := flow{s, m.t}
	f.lives("at the start")
	return f
}

func (m *machine) identityOf(name string) netip.Addr {
	return netip.MustParseAddr(strings.TrimSpace(m.until("nira resolve " + name + " | grep ^2001:2")))
}

// untilOn waits until the channel that a host has opened is on an uplink, in UDP or not.
func (m *machine) untilOn(uplink addressing.Domain, inUDP bool) {
	m.t.Helper()
	testbed.Eventually(m.t, func() error {
		channels := decode[api.Status](m.t, m.sh("nira status --json")).Channels
		if !slices.ContainsFunc(channels, func(c api.Channel) bool {
			return c.Ours && len(c.Paths) == 1 && c.Paths[0][0] == uplink && c.InUDP == inUDP && c.Problem == ""
		}) {
			return fmt.Errorf("%s is not on %s, with UDP %t: %+v", m.name, uplink, inUDP, channels)
		}
		return nil
	})
}

func TestALaptopKeepsItsConnectionWhenEitherUplinkDies(t *testing.T) {
	r := newRoaming(t)
	const foreign = "ip -6 rule; ip -6 route show table all | grep -v 'proto 179\\|proto kernel'; nft list table ip docker"
	r.laptop.sh("nft 'table ip docker { chain forward { type filter hook forward priority 0; policy drop; }; }'")
	before := r.laptop.sh(foreign)
	testbed.Contains(t, r.follow("uplinks.md", "A laptop and a server"), "* Fibre > eth0", "the others are metered", "bytes from server.nira.test (2001:2")
	testbed.Contains(t, r.server.sh("dig +short SVCB _nira.laptop.nira.test"), `key65280="Fibre"`, `key65280="Phone"`)
	// The machine's own addresses leave by their own routers, and are still the ones that it picks.
	testbed.Contains(t, r.laptop.sh("ping -c1 -I 2001:db8:2:1::9 "+knotAddress+"; ip route get "+knotAddress), "src 2001:db8:1:1::9")
	tcp := r.laptop.stream(stream.TCP, "server")
	r.fibre.silence(true)
	tcp.lives("without the fibre")
	r.laptop.untilOn("Phone", false)
	r.fibre.silence(false)
	r.laptop.untilOn("Fibre", false)
	p := browse(t, exec.Command(program, "web", "--socket", r.laptop.path("run/nira/agent.sock")))
	p.visit("name=server")
	p.click(route("Phone eth0"), "")
	p.shows(route("Phone eth0"), "in use", "metered")
	p.looksRight("uplinks")
	r.laptop.untilOn("Phone", false)
	r.phone.silence(true)
	tcp.lives("without the phone")
	r.phone.silence(false)
	r.laptop.sh("nira use server --auto")
	r.fibre.sh("ip link set lan down")
	tcp.lives("without the fibre's carrier")
	r.server.until("dig +short SVCB _nira.laptop.nira.test | grep -c . | grep -x 1")
	if after := strings.ReplaceAll(r.laptop.sh(foreign), " linkdown", ""); after != before {
		t.Errorf("the machine had\n%s\nand has\n%s", before, after)
	}
}

func TestTheAgentFollowsTheMachinesPrefixes(t *testing.T) {
	r := newRoaming(t)
	r.server.configure("")
	r.laptop.configure("uplinks: [{interface: wwan0, ignore: true}]")
	published := func(want ...string) {
		t.Helper()
		r.server.until(fmt.Sprintf(`[ "$(dig +short AAAA laptop.nira.test | cut -d: -f1-4 | sort | xargs)" = %q ]`, strings.Join(want, " ")))
	}
	source := func() string {
		routes := decode[api.Routes](t, r.laptop.sh("nira routes server --json")).Routes
		return routes[slices.IndexFunc(routes, func(r api.Route) bool { return r.Active })].Src.String()
	}
	published("2001:db8:1:1")
	udp := r.laptop.stream(stream.UDP, "server")

	r.fibre.sh("ip route add 2001:db8:1:2::/64 dev lan")
	tentative := r.laptop.sh(`echo 2 >/proc/sys/net/ipv6/conf/eth0/dad_transmits; ip address add 2001:db8:1:2::9/64 dev eth0
sleep 0.3; nira status; ip address show tentative`)
	if strings.Count(tentative, "2001:db8:1:2:") > 1 && strings.Contains(tentative, "tentative") {
		t.Errorf("a tentative address is in use:\n%s", tentative)
	}
	published("2001:db8:1:1", "2001:db8:1:2")
	r.laptop.sh("ip address change 2001:db8:1:1::9/64 dev eth0 preferred_lft 0")
	published("2001:db8:1:2")
	testbed.Contains(t, source(), "2001:db8:1:2:")
	p := browse(t, exec.Command(program, "web", "--socket", r.laptop.path("run/nira/agent.sock")))
	p.visit("name=server")
	p.shows(route("eth0 eth0"), "in use")
	p.looksRight("same-names")
	r.laptop.sh("ip address del 2001:db8:1:1::9/64 dev eth0")
	r.laptop.until("! ip address | grep 2001:db8:1:1:")
	udp.lostNothing()

	r.laptop.sh("ip address del 2001:db8:1:2::9/64 dev eth0")
	r.laptop.until("nira status --json | grep 'no IPv6 uplink.*tunnel'")
}

func TestEachSourceLeavesByTheRouterThatAdvertisedIt(t *testing.T) {
	w := newToday(t, "laptop", "server")
	testbed.Need(t, "radvd")
	laptop, lan := w.machine("laptop"), w.machine("lan")
	lan.sh("ip link add br0 up type bridge mcast_snooping 0")
	laptop.sh("echo 0 >/proc/sys/net/ipv6/conf/default/accept_dad")
	laptop.cable("eth0", lan, "laptop")
	lan.sh("ip link set laptop master br0")
	var routers []*machine
	for i, name := range []string{"fibre", "cable"} {
		router := w.provider(name, i+1)
		router.cable("lan", lan, name)
		lan.sh("ip link set " + name + " master br0")
		testbed.Write(t, router.path("radvd.conf"), fmt.Sprintf("interface lan { AdvSendAdvert on; MinDelayBetweenRAs 3; prefix 2001:db8:%d:1::/64 {}; };\n", i+1))
		router.sh(fmt.Sprintf("ip route add 2001:db8:%d:1::/64 dev lan", i+1))
		router.start("radvd", "radvd -n -m stderr -C radvd.conf -p radvd.pid")
		routers = append(routers, router)
	}
	laptop.until("ip address show scope global | grep -c inet6 | grep -x 2")
	laptop.sh("echo 4 >/proc/sys/net/ipv6/conf/eth0/max_addresses") // as if the agent had many channels
	laptop.configure("")
	laptop.until("ip -6 route show proto 179 | grep -o 'via fe80[^ ]*' | sort -u | grep -c . | grep -x 2")
	laptop.sh("echo 0 >/proc/sys/net/ipv6/conf/eth0/accept_ra_pinfo") // or an advertisement would undo a deprecation
	// A program that asks for no source gets its router first, and then perhaps the other's address.
	for i, n := range []string{"1", "2"} {
		routers[i].sh("nft insert rule ip6 ingress out iifname lan ip6 saddr != 2001:db8:" + n + "::/48 counter")
		own := "ip address change $(ip -br address show eth0 | grep -o '2001:db8:" + n + ":1:[^ ]*/64') dev eth0 valid_lft 999 preferred_lft "
		laptop.sh(own + "0")
		laptop.until("nira status | grep 'deprecated'")
		laptop.sh("dig +short +tcp +tries=1 +time=10 AAAA ns.nira.test | grep 53; " + own + "999")
		laptop.until("! nira status | grep 'deprecated'")
		testbed.Contains(t, routers[i].sh("nft list ruleset"), "packets 0 ")
	}
	// The other host has no agent, so each new connection gets a source.
	w.backbone.sh("printf 'server " + knotAddress + "\nupdate add plain.nira.test 30 AAAA " + knotAddress + "\nsend\n' | nsupdate -k " + laptop.path("etc/nira/tsig.key"))
	for _, working := range []int{2, 1} {
		testbed.Eventually(t, func() error {
			routes := decode[api.Routes](t, laptop.try("nira routes plain --json").out).Routes
			if up := slices.DeleteFunc(slices.Clone(routes), func(r api.Route) bool { return r.State != tipp.Up }); len(up) != working {
				return fmt.Errorf("got %+v", routes)
			}
			return nil
		})
		laptop.sh("ping -c1 $(nira resolve plain); dig +short +tries=1 @$(nira resolve plain) AAAA ns.nira.test | grep 53")
		laptop.sh("for own in $(ip -br address show eth0 | grep -o '2001:db8:2:[^/]*/64'); do ping -c1 -I ${own%/64} " + knotAddress + "; done")
		if working == 2 {
			routers[0].silence(true)
		}
	}

	// The agent's addresses leave the machine room for a new prefix.
	testbed.Write(t, routers[1].path("more.conf"), "interface lan { AdvSendAdvert on; prefix 2001:db8:2:2::/64 {}; };\n")
	laptop.sh("echo 1 >/proc/sys/net/ipv6/conf/eth0/accept_ra_pinfo")
	routers[1].start("more", "radvd -n -m stderr -C more.conf -p more.pid")
	laptop.until("nira status | grep 2001:db8:2:2:")
}

func TestAnAgentsFlagsAreChecked(t *testing.T) {
	t.Parallel()
	path := samples(t)
	good := "--name bob.nira.test --nrls ::1 --key-file " + path("tsig.key") + " --data /dev/null/never"
	for flags, want := range map[string]string{
		"--name bob.nira.test":                    "give --name NAME, --nrls ADDR and --key-file FILE",
		good + " --config x":                      "the file says all",
		good + " --name bob":                      "give the full name",
		good + " --zone other.test":               `is not in the zone "other.test"`,
		good + " --nrls nowhere":                  `"nowhere" is not valid`,
		good + " --label eth0":                    "write it as wlan0=Phone",
		good + " --metered a/b":                   "is not an interface's name",
		good + " --key-file " + path("agent.pem"): "agent.pem",
	} {
		nira(append([]string{"agent"}, strings.Fields(flags)...)...).fails(t, want)
	}
}
