package e2e

import (
	"fmt"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/nira/nira/internal/stream"
)

// This file is hosts with no border, behind stateful firewalls.

// statefulWall has a router pass only the connections that its LAN has opened.
const statefulWall = `table inet wall { chain gate { type filter hook forward priority 0; policy drop; ct state invalid drop; ct state established,related accept; iifname "lan" accept; }; }`

// wall sets one up. A loose one takes connections up midway.
func (m *machine) wall(loose bool) {
	m.sh(`nft '` + statefulWall + `'
cd /proc/sys/net/netfilter; echo ` + map[bool]string{true: "1", false: "0"}[loose] + ` >nf_conntrack_tcp_loose`)
}

// connect returns the laptop's end of a connection, and the server's.
func (r roaming) connect() (dialled, served net.Conn) {
	var listener net.Listener
	err := r.server.Run(func() (err error) { listener, err = net.Listen("tcp6", ":22"); return err })
	if err == nil {
		defer listener.Close()
		dialled, err = stream.Dial(r.laptop.Namespace, "tcp6", r.laptop.identityOf("server"), 22)
	}
	if err == nil {
		served, err = listener.Accept()
	}
	if err != nil {
		r.t.Fatal(err)
	}
	return dialled, served
}

func TestARestartedServerCallsThroughThePinholes(t *testing.T) {
	r := newRoaming(t)
	r.fibre.wall(false)
	r.server.configure("keepalive: 1h")
	r.laptop.configure("keepalive: 1h")
	r.laptop.identityOf("server")
	r.server.sh("systemctl restart nira-agent; ping -c1 -w20 $(nira resolve laptop | grep ^2001:2)")
}

func TestAConnectionMovesAndReturnsThroughFirewalls(t *testing.T) {
	t.Parallel()
	for name, loose := range map[string]bool{"loose": true, "strict": false} {
		t.Run(name, func(t *testing.T) {
			r := newRoaming(t)
			for _, router := range []*machine{r.fibre, r.phone} {
				router.wall(loose)
				router.sh("cd /proc/sys/net/netfilter; echo 3 >nf_conntrack_udp_timeout; echo 3 >nf_conntrack_udp_timeout_stream")
			}
			r.server.configure("keepalive: 1s")
			r.laptop.configure("keepalive: 1s\nuplinks: [{interface: wwan0, metered: true}]")
			r.laptop.untilRoutedBy(2, "eth0 eth0") // a connection that began on the phone would have moved already
			idle, served := r.connect()
			tcp := r.laptop.stream(stream.TCP, "server")
			r.laptop.untilOn("eth0", false)
			r.fibre.silence(true)
			tcp.lives("after the move")
			r.laptop.untilOn("wwan0", !loose)
			r.fibre.silence(false)
			r.laptop.untilOn("eth0", !loose)
			tcp.lives("after the return")
			tcp.Stop(0)

			// Only the agents now keep the pinholes, and only the server speaks.
			time.Sleep(4 * time.Second)
			speak := func(when string) {
				t.Helper()
				_ = idle.SetDeadline(time.Now().Add(30 * time.Second))
				_, _ = served.Write([]byte{1})
				if _, err := idle.Read([]byte{0}); err != nil {
					t.Fatal(when, err)
				}
			}
			r.fibre.silence(true)
			speak("after a silence")
			r.laptop.untilOn("wwan0", !loose)
			speak("once the move has settled")
			r.laptop.stream(stream.TCP, "server").Stop(0)
			r.laptop.stream(stream.UDP, "server").Stop(0)
			// The laptop's firewalls admit no connection, and nor does the way past them.
			r.server.sh("ping -c1 $(nira resolve laptop)")
			r.server.try(fmt.Sprintf("socat /dev/null TCP6:[$(nira resolve laptop)]:%d,connect-timeout=1", stream.Port)).fails(t, "timed out")
			r.fibre.silence(false)
			for _, host := range []*machine{r.server, r.laptop} {
				host.sh("systemctl restart nira-agent")
				speak("after the restart of the agent of " + host.name)
			}
			// The fibre has failed twice, so it is held back for a while. It is tried only under traffic.
			tcp = r.laptop.stream(stream.TCP, "server")
			r.laptop.untilOn("eth0", !loose)
			speak("back on the fibre")
			tcp.Stop(0)
			_, _ = idle.Close(), served.Close()
			// Each end leaves UDP by its own clock, and one that is still there would draw the other back.
			r.server.until("! nira status | grep 'the peer.*in UDP'")
			r.laptop.until("! nira status | grep 'in UDP'")
			r.laptop.stream(stream.TCP, "server")
			r.laptop.untilOn("eth0", false)
		})
	}
}

func TestTwoHostsBehindFirewallsAreToldWhyTheyCannotMeet(t *testing.T) {
	r := newRoaming(t)
	for _, router := range []*machine{r.fibre, r.phone, r.hosting} {
		router.wall(true)
	}
	r.server.configure("")
	r.laptop.configure("")
	r.laptop.try("nira routes server").fails(t, "if both ends are behind one they cannot meet", "port 6473")
	r.hosting.sh("nft insert rule inet wall gate th dport 6473 accept; nft insert rule inet wall gate tcp dport " + fmt.Sprint(stream.Port) + " accept")
	tcp := r.laptop.stream(stream.TCP, "server")
	r.laptop.untilOn("eth0", false)
	r.fibre.silence(true)
	tcp.lives("once the port is open")
	r.laptop.untilOn("wwan0", false)
	tcp.lives("out of UDP")
	r.laptop.stream(stream.TCP, "server")
	r.laptop.try(fmt.Sprintf("socat /dev/null TCP6:[$(nira resolve server)]:%d,connect-timeout=1", stream.SinkPort)).fails(t, "timed out")
}

func TestEachReturnThroughALooseFirewallHasAFreshLocator(t *testing.T) {
	r := newRoaming(t)
	r.fibre.wall(true)
	r.phone.wall(true)
	r.server.configure("")
	r.laptop.configure("")
	r.laptop.sh("nira use server --via wwan0")
	tcp := r.laptop.stream(stream.TCP, "server")
	udp := r.laptop.stream(stream.UDP, "server")
	r.laptop.untilOn("wwan0", false)
	locators := fmt.Sprintf("grep 'tcp.*ESTABLISHED.*dport=%d .*ASSURED' /proc/net/nf_conntrack | grep -o 'src=2001:0db8:0002[^ ]*' | sort -u | grep -c .", stream.Port)
	for stay := 2; stay <= 4; stay++ {
		r.laptop.sh("nira use server --auto; nira use server --avoid wwan0")
		r.laptop.until("nira status | grep 'this host' | grep -v 'wwan0 >' | grep -v 'in UDP'")
		tcp.lives("away")
		r.laptop.sh("nira use server --auto; nira use server --via wwan0")
		r.phone.until(fmt.Sprintf("%s | grep -x %d", locators, stay))
		r.laptop.untilOn("wwan0", false)
		r.server.until("! nira status | grep 'in UDP'")
		tcp.lives("back")
		udp.lives("back")
	}
	if fresh := r.laptop.sh("ip address | grep -c '[89a-f][0-9a-f]/128 .*deprecated' || true"); strings.TrimSpace(fresh) > "2" { // one may be the identity
		t.Errorf("%s fresh locators are left:\n%s", fresh, r.laptop.sh("ip address"))
	}
}

func TestAConnectionThatBeganSealedLivesOnBehindAStrictFirewall(t *testing.T) {
	r := newRoaming(t)
	r.fibre.wall(false)
	r.server.configure("")
	r.laptop.configure("uplinks: [{interface: wwan0, ignore: true}]")
	r.laptop.sh("nira use server --sealed")
	tcp := r.laptop.stream(stream.TCP, "server")
	r.laptop.sh("nira use server --auto")
	r.server.until("! nira status | grep sealed")
	time.Sleep(time.Second) // the quick trials
	tcp.lives("once unsealed")
	r.laptop.untilOn("eth0", true)
}
