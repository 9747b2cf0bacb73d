package e2e

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/stream"
	"github.com/nira/nira/internal/testbed"
)

const hubAddress = "3fff:a::1"

// newHub starts a Core border, with an echo server, at 198.18.1.2.
func (w *today) newHub() (hub, isp *machine) {
	hub, isp = w.rented("Hub", 1)
	hub.sh("ip link set eth0 gso_max_segs 1") // so that packets are lost one by one
	hub.runBorder(hubCore)
	if err := stream.Serve(w.t.Context(), hub.Namespace); err != nil {
		w.t.Fatal(err)
	}
	return hub, isp
}

// joinHub starts a customer of Hub's, whose programs reach all of Hub's prefix.
func (w *today) joinHub(name string, n int, flags string) *machine {
	m, _ := w.rented(name, n)
	m.sh("ip link set eth0 gso_max_segs 1")
	m.runBorder("")
	m.sh("nira tunnel accept " + w.machine("Hub").sh("nira tunnel invite "+name+" "+flags))
	m.sh("ip route add 3fff:a::/32 dev " + string(m.tunnelTo("Hub").Interface))
	m.until("nira status | grep 'Hub.*provider.*up'; ping -c 1 -W 1 " + hubAddress)
	return m
}

// lose has a router drop some per cent of what it forwards to and from the nth ISP's server.
func (m *machine) lose(percent, n int) {
	m.sh(fmt.Sprintf(`nft 'table inet loss; delete table inet loss; table inet loss { chain gate { type filter hook forward priority -1;
numgen random mod 100 >= %d accept; ip saddr 198.18.%d.2 counter drop; ip daddr 198.18.%[2]d.2 counter drop; }; }'`, percent, n))
}

// echoes sends numbered datagrams to Hub, a few at a time so that no socket overflows. It fails
// unless each comes back once, unchanged and in order.
func (m *machine) echoes(count int, wait time.Duration) error {
	const together = 16
	conn, err := stream.Dial(m.Namespace, "udp6", netip.MustParseAddr(hubAddress), stream.Port)
	if err != nil {
		return err
	}
	defer conn.Close()
	message := func(i int) []byte { return bytes.Repeat(binary.BigEndian.AppendUint32(nil, uint32(i)), 1+i*37%333) }
	for i, got := -together, make([]byte, 1500); i < count; i++ {
		if _ = conn.SetDeadline(time.Now().Add(wait)); i >= 0 {
			if n, err := conn.Read(got); err != nil || !bytes.Equal(got[:n], message(i)) {
				came := fmt.Sprintf("%.4x", got[:n])
				for range together { // to tell a loss from a change of order
					n, _ = conn.Read(got)
					came += fmt.Sprintf(" %.4x", got[:n])
				}
				return errors.Join(fmt.Errorf("in place of datagram %08x came %s", i, came), err)
			}
		}
		if _, err := conn.Write(message(i + together)); err != nil {
			return err
		}
	}
	return nil
}

func (m *machine) losesNothing(count int) {
	m.t.Helper()
	if err := m.echoes(count, 30*time.Second); err != nil {
		m.t.Fatal(err)
	}
}

func TestAProtectedTunnelLosesNothingOnAPathThatDoes(t *testing.T) {
	w := newToday(t)
	hub, isp := w.newHub()
	shop, plain := w.joinHub("Shop", 2, "--protected --address 198.18.1.2"), w.joinHub("Plain", 3, "--address 198.18.1.2")
	if isp.lose(5, 3); plain.echoes(3000, time.Second) == nil {
		t.Fatal("a tunnel that is not protected has lost nothing either")
	}
	isp.lose(5, 2)
	shop.losesNothing(3000)
	shop.echoesMegabytes(netip.MustParseAddr(hubAddress))
	hub.until("nira tunnel list | grep 'Shop.*up.*protected (loss [1-9].*% of 20% allowed'")
	if p := hub.tunnelTo("Plain"); p.Protection != nil || p.LossLimit != 0 {
		t.Errorf("Hub lists %+v", p)
	}

	// The path narrows, and says nothing.
	isp.lose(0, 2)
	isp.sh(`nft 'table inet quiet { chain out { type filter hook output priority 0; icmp type destination-unreachable drop; }; }'; ip link set wan mtu 1280`)
	w.backbone.sh("ip link set isp1 mtu 1280")
	shop.until("ping -c 1 -W 1 -M do -s 1332 " + hubAddress)

	hub.sh("systemctl restart nira-border")
	shop.until("ping -c 1 -W 1 " + hubAddress + "; nira tunnel list | grep 'Hub.*up.*protected'")
}

func TestATunnelCarriesADatagramWhoseChecksumComesToZero(t *testing.T) {
	w := newToday(t)
	w.newHub()
	conn, err := stream.Dial(w.joinHub("Shop", 2, "").Namespace, "udp6", netip.MustParseAddr(hubAddress), stream.Port)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	const length = 8 + 2
	sum := overUDP + 2*length
	for _, end := range []*net.UDPAddr{conn.LocalAddr().(*net.UDPAddr), conn.RemoteAddr().(*net.UDPAddr)} {
		sum += end.Port
		for word := range slices.Chunk(end.IP, 2) {
			sum += int(binary.BigEndian.Uint16(word))
		}
	}
	testbed.Eventually(t, func() error { // the echo has the same checksum
		_ = conn.SetDeadline(time.Now().Add(time.Second))
		_, _ = conn.Write(binary.BigEndian.AppendUint16(nil, uint16(0xffff-sum%0xffff)))
		_, err := conn.Read(make([]byte, 2))
		return err
	})
}

func TestAHostsTunnelIsProtectedOnlyIfBothEndsAgree(t *testing.T) {
	w := newToday(t, "laptop")
	w.knotOverIPv4("laptop")
	hub, isp := w.newHub()
	for args, want := range map[string]string{"--loss-limit 30": "add --protected", "--protected --loss-limit 0": "from 10 to 50", "--protected --loss-limit 51": "from 10 to 50"} {
		hub.try("nira tunnel invite A "+args).fails(t, want)
	}
	w.behindNAT("laptop", 2)
	laptop := w.machine("laptop")
	testbed.Contains(t, laptop.sh("nira tunnel accept "+hub.sh("nira tunnel invite laptop --host --protected --loss-limit 30")), "is protected", "30%")
	const forget, recall = `sed -i.kept 's/,"loss_limit":30//' $(find /var/lib -name tunnel.json)`, `f=$(find /var/lib -name tunnel.json); mv $f.kept $f`
	laptop.sh(forget)
	laptop.start("agent", "nira agent --name laptop.nira.test --nrls $NRLS --key-file /etc/nira/tsig.key")
	hub.until("nira tunnel list | grep 'laptop.*down.*disagree'")
	laptop.until("grep disagree agent.log")
	laptop.sh(recall)
	laptop.until("nira tunnel list | grep 'Hub.*up.*protected'; ping -c 1 -W 1 " + hubAddress)
	isp.lose(5, 2)
	laptop.losesNothing(1000)
	laptop.until(`curl -s --unix-socket /run/nira/agent.sock http://nira/metrics | grep '^nira_protected_loss_ratio{tunnel="Hub"} 0\.'`)
}

// meddler relays a tunnel's datagrams. Beside each it sends a changed copy, an earlier one again,
// and the same again with a packet in the clear in place of its contents.
type meddler struct {
	mu     sync.Mutex
	client net.Addr
	seen   [2][][]byte
}

func (m *meddler) run(conn net.PacketConn, server net.Addr, forged []byte) {
	for buffer := make([]byte, 1<<16); ; {
		n, from, err := conn.ReadFrom(buffer)
		if err != nil {
			return
		}
		m.mu.Lock()
		to, way := m.client, 0
		if from.String() != server.String() {
			m.client, to, way = from, server, 1
		}
		datagram := slices.Clone(buffer[:n])
		m.seen[way] = append(m.seen[way], datagram)
		all := [][]byte{datagram}
		if short := datagram[0]&0x80 == 0; short { // the handshake is over
			changed := slices.Clone(datagram)
			changed[n/2] ^= 1
			all = [][]byte{changed, slices.Concat(datagram[:12], forged), datagram, datagram, m.seen[way][len(m.seen[way])/2], forged}
		}
		m.mu.Unlock()
		for _, d := range all {
			_, _ = conn.WriteTo(d, to)
		}
	}
}

func TestReplayedAndInjectedPacketsDieOnAProtectedTunnel(t *testing.T) {
	w := newToday(t)
	hub, isp := w.newHub()
	// UDP from Shop to Hub's port 9, with 8 bytes of data.
	forged := slices.Concat([]byte{0x60, 0, 0, 0, 0, 16, 17, 64}, netip.MustParseAddr("3fff:a:100::1").AsSlice(), netip.MustParseAddr(hubAddress).AsSlice(), []byte{0, 9, 0, 9, 0, 16, 1, 1}, []byte("injected"))
	var relay meddler
	if err := isp.Run(func() error {
		conn, err := net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(198, 18, 1, 1), Port: 6474})
		if err == nil {
			t.Cleanup(func() { _ = conn.Close() })
			go relay.run(conn, &net.UDPAddr{IP: net.IPv4(198, 18, 1, 2), Port: 6474}, forged)
		}
		return err
	}); err != nil {
		t.Fatal(err)
	}
	hub.sh(`nft 'table ip6 watch { chain in { type filter hook prerouting priority -400; udp dport 9 counter; }; }'`)
	shop := w.joinHub("Shop", 2, "--protected --address 198.18.1.1")
	before := hub.tunnelTo("Shop")
	shop.losesNothing(1000)
	testbed.Contains(t, hub.sh("nft list table ip6 watch"), "packets 0 ")
	relay.mu.Lock()
	defer relay.mu.Unlock()
	if after := hub.tunnelTo("Shop"); !after.Since.Equal(before.Since) || min(len(relay.seen[0]), len(relay.seen[1])) < 300 {
		t.Errorf("the relay has seen %d and %d datagrams; the tunnel was %+v, and is %+v", len(relay.seen[0]), len(relay.seen[1]), before, after)
	}
}

func TestAStalledFlowIsHeldAtItsSourceAndOthersPass(t *testing.T) {
	w := newToday(t)
	hub, _ := w.newHub()
	shop := w.joinHub("Shop", 2, "--protected")
	w.joinHub("Slow", 3, "--protected")
	w.machine("isp3").sh("tc qdisc add dev down root tbf rate 300kbit burst 4k limit 30k")
	flood, err := stream.Dial(shop.Namespace, "udp6", netip.MustParseAddr("3fff:a:200::1"), 9)
	if err != nil {
		t.Fatal(err)
	}
	defer flood.Close()
	go func() { // in bursts, so that it is still a flood on a machine that seldom wakes us
		for payload := make([]byte, 1300); ; time.Sleep(20 * time.Millisecond) {
			for range 32 {
				if _, err := flood.Write(payload); errors.Is(err, net.ErrClosed) {
					return
				}
			}
		}
	}()
	var atShop, fromShop, toSlow api.Protection
	testbed.Eventually(t, func() error {
		atShop, fromShop, toSlow = *shop.tunnelTo("Hub").Protection, *hub.tunnelTo("Shop").Protection, *hub.tunnelTo("Slow").Protection
		if fromShop.Held == 0 || atShop.Dropped < 2000+10*toSlow.Dropped {
			return fmt.Errorf("the flood is not held back: Shop has %+v, and Hub has %+v and %+v", atShop, fromShop, toSlow)
		}
		return nil
	})
	if max(atShop.Buffered, toSlow.Buffered) > 600<<10 {
		t.Errorf("the buffers have %d and %d bytes", atShop.Buffered, toSlow.Buffered)
	}
	shop.losesNothing(1000)
	shop.echoesMegabytes(netip.MustParseAddr(hubAddress))
	if log, _ := os.ReadFile(hub.path("border.log")); strings.Count(string(log), "link up") != 2 || strings.Contains(string(log), "link down") {
		t.Errorf("a session has dropped:\n%s", log)
	}
	hub.until(`curl -s --unix-socket /run/nira/border.sock http://nira/metrics | grep '^nira_protected_held_packets_total{tunnel="Shop"} [1-9]'`)
}

func TestATunnelThatRetransmitsTooMuchIsDownUntilItsPathMends(t *testing.T) {
	w := newToday(t, "laptop", "server")
	w.knotOverIPv4("laptop", "server")
	hub, isp := w.rented("Hub", 1)
	w.rented("Relay", 2)
	home, homeISP := w.rented("Home", 3)
	w.rented("server", 4)
	w.behindNAT("laptop", 5)
	laptop := w.machine("laptop")
	w.follow("tunnels.md", "A private internet")
	w.follow("tunnels.md", "Hosts")
	laptop.sh("nira use server --auto; nira tunnel end Home")
	home.sh("nira tunnel end laptop")
	w.follow("tunnels.md", "Protected tunnels")
	laptop.sh("nira tunnel accept " + home.sh("nira tunnel invite laptop --host --protected"))
	laptop.untilRoutedBy(2, "Home Hub")

	// Only one direction loses, and both ends must know.
	isp.sh(`nft 'table inet loss { chain gate { type filter hook forward priority -1; numgen random mod 100 >= 40 accept; ip saddr 198.18.3.2 drop; ip6 saddr 2001:db8:3::2 drop; }; }'`)
	hub.until("nira status | grep 'Home.*down.*retransmits too much'")
	home.until("nira status | grep 'Hub.*down.*retransmits too much'; nira tunnel list | grep 'Hub.*down.*retransmits too much'")
	home.until(`curl -s --unix-socket /run/nira/border.sock http://nira/metrics | grep '^nira_protected_lossy{tunnel="Hub"} 1'`)
	laptop.untilRoutedBy(1, "Home Relay Hub")
	isp.sh("nft delete table inet loss")
	laptop.untilRoutedBy(2, "Home Hub")
	if since := hub.sh("sed -n '/retransmits too much/,$p' border.log"); strings.Count(since, `"link up" neighbour=Home`) != 1 {
		t.Errorf("the link has not come back just once:\n%s", since)
	}

	homeISP.lose(35, 5)
	laptop.until("nira status | grep 'Home.*down.*retransmits too much'")
}
