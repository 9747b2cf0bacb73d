package e2e

import (
	"bytes"
	"encoding/binary"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/stream"
	"github.com/nira/nira/internal/testbed"
)

func TestSealedPacketsLookAlike(t *testing.T) {
	n := echoing(t, example)
	plain := n.routes("bob", alice)[0]
	n.on("bob", "nira use alice --sealed")
	n.until("Alice seals", func() bool { return len(n.channels("alice", func(c api.Channel) bool { return c.Sealed })) > 0 })
	n.lab("blackhole R2 --port 7000")
	wire := n.tap("R2")
	small, large, tcp := n.flow(stream.UDP), n.flow(stream.Video), n.socat("", "TCP6")
	n.on("bob", "nira routes alice")
	testbed.Contains(t, n.on("bob", "nira ping -c 3 -i 10ms alice"), "3 received")
	n.on("bob", "ping -c1 -s3000 "+alice)
	tcp.echoes()
	small.Stop(0)
	large.Stop(0)
	sizes := map[uint16]int{}
	wire.drain(false, func(packet []byte, _ int) {
		src, dst := netip.AddrFrom16([16]byte(packet[8:])), netip.AddrFrom16([16]byte(packet[24:]))
		ours := func(addr netip.Addr) bool {
			return netip.PrefixFrom(plain.Src, 120).Contains(addr) || netip.PrefixFrom(plain.Dst, 120).Contains(addr)
		}
		if !ours(src) || !ours(dst) || packet[6] == unix.IPPROTO_TCP && bytes.Contains(packet[40:44], []byte{6473 >> 8, 6473 & 0xff}) {
			return
		} else if packet[6] != unix.IPPROTO_UDP || binary.BigEndian.Uint16(packet[42:]) != 6473 || bytes.Contains(packet, []byte("line ")) {
			t.Fatalf("a packet stands out: %x", packet[:60])
		}
		sizes[40+binary.BigEndian.Uint16(packet[4:])]++
	})
	if len(sizes) != 1 || sizes[1500] < 80 || n.convictions() > 0 {
		t.Errorf("the sizes are %v, with %d routes left for their data", sizes, n.convictions())
	}
	if r := n.try("bob", "ping -c1 -W1 "+plain.Dst.String()); r.ok {
		t.Errorf("a plain address is open: %+v", r)
	}
}

func TestASealedFlowIsNeitherReplayedNorAltered(t *testing.T) {
	n := echoing(t, example)
	n.on("bob", "nira use alice --sealed --via R2")
	n.lab("blackhole R2 --duplicate")
	f := n.flow(stream.UDP)
	f.Flowing(300, time.Minute)
	n.lab("blackhole R2 --corrupt --percent 30")
	n.untilCarriedBy("R1")
	f.lives("after the move")
	if got := f.Stop(0); got.Doubled > 0 {
		t.Errorf("got %+v", got)
	}
}

func TestNoPlainPacketEntersASealedChannel(t *testing.T) {
	n := echoing(t, example)
	var sink net.PacketConn
	n.inside("alice", func() (err error) { sink, err = net.ListenPacket("udp6", ":9"); return err })
	defer sink.Close()
	n.flow(stream.UDP).Stop(0)
	route, number := n.routes("bob", alice)[0], n.mainChannel().Number
	locator := func(addr netip.Addr) net.IP { return append(addr.AsSlice()[:15], byte(number)) }
	// A domain on the way could send just this.
	forged := func() bool {
		n.inside("bob", func() error {
			dialer := net.Dialer{LocalAddr: &net.UDPAddr{IP: locator(route.Src)}}
			conn, err := dialer.Dial("udp6", net.JoinHostPort(locator(route.Dst).String(), "9"))
			if err == nil {
				_, _ = conn.Write([]byte("forged"))
				err = conn.Close()
			}
			return err
		})
		_ = sink.SetReadDeadline(time.Now().Add(500 * time.Millisecond))
		_, _, err := sink.ReadFrom(make([]byte, 100))
		return err == nil
	}
	n.until("it passes while the channel is plain", forged)
	n.on("bob", "nira use alice --sealed")
	n.until("Alice seals", func() bool { return len(n.channels("alice", func(c api.Channel) bool { return c.Sealed })) > 0 })
	if forged() {
		t.Error("it has passed")
	}
}

func TestAProfileSealsOnlyItsOwnConnections(t *testing.T) {
	n := echoing(t, example)
	n.setPolicy("bob", "  calls: {match: {ports: [udp/7000]}, sealed: true}\n")
	wire := n.tap("N3")
	n.socat("", "UDP6")
	if to, _ := wire.ports(stream.Port); to > 0 {
		t.Errorf("%d packets went plain", to)
	}
	n.socat("", "TCP6")
	if to, _ := wire.ports(stream.Port); to == 0 {
		t.Error("TCP is sealed too")
	}
	n.try("bob", "nira use nrls1 --sealed").fails(t, "runs no agent")
}

func TestAChoiceThatLiftsSealingSaysSo(t *testing.T) {
	n := start(t, example)
	for _, step := range []struct {
		flags string
		warns bool
	}{{"--sealed", false}, {"--sealed --via R2", false}, {"--via R1", true}, {"--via R2", false}, {"--sealed", false}, {"--auto", false}} {
		if r := n.try("bob", "nira use alice "+step.flags); !r.ok || strings.Contains(r.err, "add --sealed") != step.warns {
			t.Errorf("%s: got %+v", step.flags, r)
		}
	}
}

func TestAnAgentThatStallsDelaysSealedPacketsAndLosesNone(t *testing.T) {
	n := echoing(t, oneRoute)
	n.on("bob", "nira use alice --sealed")
	n.flow(stream.UDP).Stop(0)
	conn, err := stream.Dial(n.ns("bob"), "udp6", n.resolve("bob", alice), stream.Port)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	agent := n.pid("alice")
	_ = unix.Kill(agent, unix.SIGSTOP)
	const sent = 10
	for range sent {
		_, _ = conn.Write([]byte("late"))
	}
	time.Sleep(500 * time.Millisecond) // twice as long as a probe may wait
	_ = unix.Kill(agent, unix.SIGCONT)
	_ = conn.SetDeadline(time.Now().Add(10 * time.Second))
	for i := range sent {
		if _, err := conn.Read(make([]byte, 16)); err != nil {
			t.Fatalf("%d echoes have come: %v", i, err)
		}
	}
}
