package e2e

import (
	"fmt"
	"net"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/nira/nira/internal/doctor"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/testbed"
)

// kernelListing prints all that a daemon could leave behind.
const kernelListing = `ip -br link | sed 's/@.*//'; ip -br address; ip -6 route show table all; ip -4 route show table all; ip -6 rule; ip -4 rule; nft -s list ruleset; cat /etc/resolv.conf`

// diagnosis runs the doctor under some command, and returns its findings as lines of "state check: text; mend".
func (m *machine) diagnosis(under string) string {
	m.t.Helper()
	got := m.try(under + " nira doctor --json")
	report, lines := decode[doctor.Report](m.t, got.out), ""
	for _, f := range report.Findings {
		if lines += fmt.Sprintf("%s %s: %s; %s\n", f.State, f.Check, f.Text, f.Mend); (f.Mend == "") != (f.State == doctor.OK || f.State == doctor.Skipped) {
			m.t.Errorf("a mend is missing, or out of place: %+v", f)
		}
	}
	if problems := strings.Count("\n"+lines, "\nproblem "); problems != report.Problems || got.ok != (problems == 0) {
		m.t.Errorf("the exit status or the count is wrong:\n%s%s", lines, got.err)
	}
	return lines
}

func (m *machine) isWell() string {
	m.t.Helper()
	lines := m.diagnosis("")
	if strings.Contains("\n"+lines, "\nproblem ") {
		m.t.Errorf("%s has a problem:\n%s", m.name, lines)
	}
	return lines
}

// patient is a host with one ordinary uplink, set up by nira init.
func patient(t *testing.T) (*today, *machine) {
	w := newToday(t, "laptop")
	m := w.machine("laptop")
	m.sh("echo 0 >/proc/sys/net/ipv6/conf/default/accept_dad")
	m.cable("eth0", w.backbone, "laptop")
	w.backbone.sh("ip address add 2001:db8:1::1/64 dev laptop nodad")
	m.sh(`ip address add 2001:db8:1::2/64 dev eth0; ip route add default via 2001:db8:1::1
nira init agent --name laptop.nira.test --nrls ` + knotAddress + `; sed -i '1i nameserver ::1' /etc/resolv.conf`)
	m.until("dig +tcp +time=1 @" + knotAddress + " nira.test SOA | grep NOERROR")
	return w, m
}

func TestTheDoctorFindsEachFaultOfAHostAndChangesNothing(t *testing.T) {
	w, m := patient(t)
	testbed.Contains(t, w.machine("bare").diagnosis(""), "problem addresses: there is no IPv6 uplink", "nira tunnel accept", "nira init")
	before := m.sh(kernelListing + "; ls -R /etc/nira /var/lib /run")
	testbed.Contains(t, m.isWell(), "ok kernel: it has TUN, source-specific routes", "ok rights", "ok addresses: eth0 is an uplink, with 2001:db8:1::/64",
		"ok firewall", "ok resolver", "has the zone nira.test, and knows the key", "ok clock: it agrees", "warning daemons: nira agent is not running")
	if after := m.sh(kernelListing + "; ls -R /etc/nira /var/lib /run"); after != before {
		t.Errorf("before:\n%s\nafter:\n%s", before, after)
	}
	// Each mount lasts for one script.
	edited := func(file, edit string) string {
		return fmt.Sprintf("(umask 77; sed '%s' %s >edited); mount --bind edited %[2]s;", edit, file)
	}
	for under, want := range map[string]string{
		"mount -t tmpfs none /dev/net;":                                    "problem kernel: TUN cannot be used",
		"mount -t tmpfs none /sys/fs/cgroup;":                              "warning kernel: there are no version 2 control groups",
		"setpriv --bounding-set -net_raw":                                  "problem rights: this process lacks CAP_NET_RAW",
		"mount -o remount,bind,ro /var/lib;":                               "problem rights: nira agent cannot keep its data",
		edited("/etc/nira/agent.pem", "") + "chmod 644 edited;":            "chmod 600 /etc/nira/agent.pem",
		edited("/etc/resolv.conf", "1d"):                                   `put "nameserver ::1" first`,
		edited("/etc/resolv.conf", "s/::1/127.0.0.53/"):                    "problem resolver: programs ask systemd-resolved",
		edited("/etc/nira/agent.yaml", "s/^name/nam/"):                     `problem configuration: /etc/nira/agent.yaml, line 5: unknown key "nam"`,
		edited("/etc/nira/agent.yaml", "s/^#interface.*/interface: eth9/"): "problem addresses: there is no interface eth9",
		edited("/etc/nira/agent.yaml", "s/53::53/1::1/"):                   "problem nrls: [2001:db8:1::1]:53 does not answer",
		edited("/etc/nira/agent.yaml", "s/nira.test/other.test/"):          "does not have the zone other.test",
		edited("/etc/nira/tsig.key", `s/secret "/&AAAA/`):                  "does not know the key laptop.nira.test.",
	} {
		testbed.Contains(t, m.diagnosis(under), want)
		m.sh("rm -f edited")
	}
	m.sh("systemctl enable --now nira-agent")
	m.until("nira doctor | grep \"has the agent's records\"")
	testbed.Contains(t, m.isWell(), "ok daemons: nira agent is running", "the agent has 2001:db8:1::/64 by eth0")
}

func TestTheDoctorReadsFirewallsAndItsMendOpensThem(t *testing.T) {
	_, m := patient(t)
	testbed.Need(t, "ip6tables-nft")
	const closed, doubtful, open = "problem firewall", "warning firewall", "ok firewall"
	input := func(rules string) string {
		return "nft 'table inet f { chain more { udp dport 6473 accept; }; chain in { type filter hook input priority 0; policy drop; ct state established,related accept; iif lo accept; meta l4proto ipv6-icmp accept; " + rules + "}; }'"
	}
	const iptables = "ip6tables-nft -P INPUT DROP; ip6tables-nft -A INPUT -p icmpv6 -j ACCEPT; ip6tables-nft -A INPUT -m conntrack --ctstate ESTABLISHED -j ACCEPT; ip6tables-nft -A INPUT -p udp --dport 6473 -j ACCEPT; ip6tables-nft -A INPUT -p tcp "
	for rules, want := range map[string]string{
		input("tcp dport { 22, 6000-6472 } accept; jump more; "):                            closed + ": the chain inet f in drops incoming TCP to port 6473",
		input("tcp dport { 22, 6000-6473 } accept; ct state vmap { new : jump more }; "):    open,
		input(`iifname "eth*" meta l4proto { tcp, udp } th dport 6473 accept; `):            open,
		input(`iifname "wlan0" accept; `):                                                   closed,
		input("ip6 saddr 2001:db8::/32 accept; "):                                           doubtful,
		"nft 'table ip f { chain in { type filter hook input priority 0; drop; }; }'":       open,
		"ip6tables-nft -A OUTPUT -p udp --dport 6400:6500 -j REJECT":                        closed + ": the chain ip6 filter OUTPUT drops outgoing UDP",
		iptables + "-m multiport --dports 22,6400:6500 -m comment --comment ours -j ACCEPT": open,
		iptables + "-m multiport --dports 22,6400,6500 -j ACCEPT":                           closed,
	} {
		m.sh("nft flush ruleset; " + rules)
		lines := m.diagnosis("")
		if !strings.Contains(lines, want) {
			t.Errorf("after %s\nno %q in:\n%s", rules, want, lines)
		}
		for _, mend := range regexp.MustCompile(`sudo (nft .*)`).FindAllStringSubmatch(lines, -1) {
			m.sh(mend[1])
		}
		testbed.Contains(t, m.diagnosis(""), open)
	}
}

func TestTheDoctorFindsANameServerOnAClosedHost(t *testing.T) {
	_, m := patient(t)
	m.sh(`echo '{listen: ["2001:db8:1::2"], key_file: tsig.key, zones: [{name: other.test, primaries: ["2001:db8:1::1"]}]}' >/etc/nira/nrls.yaml
systemctl enable --now nira-agent`)
	m.until("nira status | grep yes && nira expose --closed")
	testbed.Contains(t, m.diagnosis(""), "problem firewall: the agent has closed this host", "sudo nira expose udp/53", "sudo nira expose tcp/53")
	m.sh("nira expose 53 --from 2001:db8::/32")
	testbed.Contains(t, m.diagnosis(""), "ok firewall")
}

func TestTheDoctorComparesClocks(t *testing.T) {
	w, m := patient(t)
	key, _ := keys.LoadTSIG(m.path("etc/nira/tsig.key"))
	server := &dns.Server{TsigSecret: map[string]string{key[0].Name: key[0].Secret}, Handler: dns.HandlerFunc(func(w dns.ResponseWriter, query *dns.Msg) {
		reply := new(dns.Msg).SetRcode(query, dns.RcodeNotAuth)
		signature := reply.SetTsig(key[0].Name, key[0].Algorithm, 300, int64(query.IsTsig().TimeSigned)).IsTsig()
		signature.Error, signature.OtherLen, signature.OtherData = dns.RcodeBadTime, 6, fmt.Sprintf("%012x", time.Now().Add(90*time.Minute).Unix())
		_ = w.WriteMsg(reply)
	})}
	if err := w.backbone.Run(func() (err error) { server.Listener, err = net.Listen("tcp", "[2001:db8:1::1]:53"); return err }); err != nil {
		t.Fatal(err)
	}
	defer server.Listener.Close()
	go func() { _ = server.ActivateAndServe() }()
	testbed.Contains(t, m.diagnosis("sed -i s/53::53/1::1/ /etc/nira/agent.yaml;"), "problem clock: it is 1h", "behind that of [2001:db8:1::1]:53", "refuses signatures")
}

func TestTheDoctorExaminesABorderAndANameServer(t *testing.T) {
	w := newToday(t)
	m := w.machine("router")
	m.cable("eth0", w.backbone, "lan")
	m.sh(`nira init nrls; nira init border --interface eth0; sed -i 's/^#\(neighbours\|  \)/\1/' /etc/nira/border.yaml`)
	testbed.Contains(t, m.diagnosis(""), "problem addresses: there is no interface eth1")
	m.cable("eth1", w.backbone, "wan")
	m.until("nira doctor")
	testbed.Contains(t, m.diagnosis("ip6tables-nft -P FORWARD DROP; ip route add default via fe80::1 dev eth1 proto ra;"), "the chain ip6 filter FORWARD drops forwarded packets", "eth1 will lose its default route")
	if lines := m.diagnosis("echo 'domain: [' >broken; mount --bind broken /etc/nira/border.yaml;"); !strings.Contains(lines, "reverse-path") || strings.Contains(lines, "uplink") {
		t.Errorf("a border with a broken file is not taken for one:\n%s", lines)
	}
	m.sh("nft flush ruleset; systemctl enable --now nira-border; systemctl enable --now nira-nrls")
	testbed.Contains(t, m.isWell(), "warning daemons: the link to Upstream is down", "this machine serves nira.test", "reverse-path lookups")
	testbed.Contains(t, m.diagnosis("echo 'socket: /run/other.sock' >>/etc/nira/nrls.yaml;"), "problem addresses: another program has [::]:53")
}

func TestTheDoctorExaminesAnOffice(t *testing.T) {
	w := newToday(t)
	m := w.machine("gateway")
	m.cable("lan", w.backbone, "lan")
	m.sh(`nira init border --interface lan; printf 'advertise: true\nuplinks: [{name: fibre, interface: wan}]\n' >>/etc/nira/border.yaml`)
	testbed.Contains(t, m.diagnosis(""), "problem addresses: there is no interface wan")
	m.cable("wan", w.backbone, "wan")
	m.until("nira doctor")
	// A wall that lets the LAN out is no fault, and the border keeps its uplink's default route.
	m.wall(true)
	testbed.Contains(t, m.diagnosis("ip route add default via fe80::1 dev wan proto ra;"), "ok addresses", "ok firewall")
	testbed.Contains(t, m.diagnosis("ip6tables-nft -P FORWARD DROP; ip6tables-nft -A INPUT -p udp --dport 53 -j DROP;"), "drops forwarded packets", "drops incoming UDP to port 53")
}

func TestTheDoctorKnowsThatALoneAddressIsNoUplink(t *testing.T) {
	_, m := patient(t)
	m.sh("ip address del 2001:db8:1::2/64 dev eth0; ip address add 2001:db8:1::2/128 dev eth0; ip route replace default via fe80::1 dev eth0")
	testbed.Contains(t, m.diagnosis(""), "has no room for the agent's addresses", "problem addresses: there is no IPv6 uplink")
	testbed.Contains(t, m.diagnosis("ip route add 2001:db8:1::/64 dev eth0;"), "ok addresses: eth0 is an uplink")
}

func TestCleanRemovesOnlyWhatHasOurMarks(t *testing.T) {
	_, m := patient(t)
	m.sh(`sed -i 1d /etc/resolv.conf; ip tuntap add vpn0 mode tun; ip link add nira-veth type veth peer name other; nft add table ip6 niranda
ip -6 rule add from 2001:db8:9::/48 priority 6500 table 100; ip -6 rule add priority 100 table 6998; ip route add 2001:db8:9::/48 dev eth0 table 6998
ip route add 2001:db8:8::/48 dev eth0 proto 177 metric 6472; ip address add 2001:db8:7::1/64 dev eth0 metric 6500`)
	before := m.sh(kernelListing)
	m.sh(`sed -i '1i nameserver ::1' /etc/resolv.conf; systemctl enable --now nira-agent
ip rule add fwmark 7 priority 6999 table 6999; ip route add blackhole 198.18.0.0/24 table 6999; nft add table inet nira_more
ip route add 2001:db8:6::/48 proto 181 nexthop via fe80::1 dev eth0 nexthop via fe80::2 dev eth0; ip address add 2001:db8:5::1/64 dev eth0 metric 6499`)
	m.until("nira doctor | grep \"has the agent's records\"")
	m.try("nira clean").fails(t, "a daemon is running")
	m.sh("kill -9 $(cat /run/agent.pid)")
	testbed.Contains(t, m.until("nira clean --dry-run"), "Would remove the table nira_agent", "the device nira0", "the resolver")
	m.try("setpriv --bounding-set -net_admin nira clean").fails(t, "sudo")
	m.sh("nira clean")
	if after := m.sh(kernelListing); after != before {
		t.Errorf("before:\n%s\nafter:\n%s", before, after)
	}
	testbed.Contains(t, m.sh("nira clean"), "Nothing")
}
