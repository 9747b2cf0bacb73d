package e2e

import (
	"cmp"
	"crypto/tls"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/icmp6"
	"github.com/nira/nira/internal/identity"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/stream"
	"github.com/nira/nira/internal/testbed"
)

// inject sends whole packets from a node of the lab.
func (n internet) inject(node string, packets ...[]byte) {
	n.inside(node, func() error {
		conn, err := net.ListenIP(fmt.Sprint("ip6:", unix.IPPROTO_RAW), nil)
		if err != nil {
			return err
		}
		defer conn.Close()
		for _, packet := range packets {
			if _, err := conn.WriteTo(packet, &net.IPAddr{IP: packet[24:40]}); err != nil {
				return err
			}
		}
		return nil
	})
}

// withChecksum finishes a UDP packet, as a network card would have.
func withChecksum(packet []byte) []byte {
	packet = slices.Clone(packet)
	clear(packet[46:48])
	sum := uint32(len(packet) - 40 + unix.IPPROTO_UDP)
	for word := range slices.Chunk(append(slices.Clone(packet[8:]), 0), 2) {
		sum += uint32(binary.BigEndian.Uint16(append(slices.Clone(word), 0)))
	}
	sum = sum>>16 + sum&0xffff
	binary.BigEndian.PutUint16(packet[46:], cmp.Or(^uint16(sum>>16+sum), 0xffff)) // zero would mean none
	return packet
}

func TestForgedErrorsAndReplaysMoveNothing(t *testing.T) {
	n := echoing(t, example)
	recorder := n.tap("N1")
	n.on("bob", "nira use alice --via R1") // so that there are Moves to replay
	n.on("bob", "nira use alice --auto")
	f := n.flow(stream.UDP)
	var datagrams [][]byte
	var quote []byte
	recorder.drain(true, func(packet []byte, _ int) {
		if packet[6] == unix.IPPROTO_UDP && binary.BigEndian.Uint16(packet[42:]) == 6473 {
			datagrams = append(datagrams, withChecksum(packet))
		} else if packet[6] == unix.IPPROTO_UDP && binary.BigEndian.Uint16(packet[42:]) == stream.Port {
			quote = slices.Clone(packet)
		}
	})
	if len(datagrams) < 10 || quote == nil {
		t.Fatalf("only %d datagrams were recorded", len(datagrams))
	}
	moves := func() int { return strings.Count(n.log("bob")+n.log("alice"), "route changed") }
	before, answers := moves(), n.tap("R1")
	message, _ := icmp6.Failure{Reason: icmp6.LinkDown, At: "R2", Towards: "R3"}.Marshal(quote)
	var socket *icmp6.Socket
	n.inside("R2", func() (err error) { socket, err = icmp6.Listen(0); return err })
	defer socket.Close()
	for range 5 {
		_ = socket.Send(message, netip.MustParseAddr("fdf0:1413:668c::1"), netip.AddrFrom16([16]byte(quote[8:])), 0)
		n.inject("N1", datagrams...)
		f.Flowing(150, time.Minute)
	}
	if probes, _ := answers.ports(6473); moves() != before || probes == 0 {
		t.Errorf("%d moves, and %d probes on another route", moves()-before, probes)
	}

	// Nor do recorded answers keep a dead route alive.
	n.lab("blackhole R2")
	n.inject("N1", datagrams...)
	f.lives("after a real failure")
	f.Stop(0)

	// An identity from the wire is dropped.
	bob, peer := n.status("bob").Identity, n.resolve("bob", alice)
	n.on("N1", "ip route add "+bob.String()+" via 3fff:1:1100::1:1 dev lan")
	n.inject("N1", withChecksum(slices.Concat([]byte{0x60, 0, 0, 0, 0, 8, 17, 64}, peer.AsSlice(), bob.AsSlice(), []byte{0, 9, 0, 9, 0, 8, 0, 0})))
	n.until("Bob counts the drop", func() bool {
		return strings.Contains(n.on("bob", "nft list chain ip6 nira_agent in"), "counter packets 1 ")
	})
}

func TestAPeerCannotClaimAnothersAddress(t *testing.T) {
	n := echoing(t, example+"  mallory: {domain: N3}\n")
	f := n.flow(stream.UDP)
	n.on("mallory", "ping -c1 bob.nira.test")
	victim, liar := n.status("alice"), n.status("mallory")
	pins := func() string { return n.on("bob", "ip -6 route show "+victim.Addresses[0].Address.String()) }
	before := pins()
	claim(n, "mallory", victim.Addresses, "bob")
	n.until("Bob has heard the claim", func() bool {
		return strings.Contains(n.try("bob", "nira routes mallory").out, victim.Addresses[0].Address.String())
	})
	for line := range strings.Lines(n.on("bob", "nft list table ip6 nira_agent")) {
		for _, a := range victim.Addresses {
			if block := strings.TrimSuffix(a.Address.String(), "1"); strings.Contains(line, block) && strings.Contains(line, liar.Identity.String()) {
				t.Errorf("the kernel believes the claim: %s", line)
			}
		}
	}
	if after := pins(); after != before {
		t.Errorf("the route to Alice was %s, and is %s", before, after)
	}
	f.lives("after the claim")
	f.Stop(0)
	testbed.Contains(t, n.on("bob", "ping -c1 "+alice), victim.Identity.String())
}

// claim takes a node's place, and tells another's agent that it has some addresses.
func claim(n internet, node string, addresses []api.Address, to string) {
	key, _ := keys.Load(n.Path(addressing.Domain(node), "key.pem"))
	config, _ := keys.TLS(key, "nira-agent/1")
	n.lab("kill " + node)
	raw, err := stream.Dial(n.ns(node), "tcp6", n.status(to).Addresses[0].Address, 6473)
	if err != nil {
		n.t.Fatal(err)
	}
	conn := tls.Client(raw, config)
	defer conn.Close()
	state := map[string]any{"name": node + ".nira.test", "boot": 1, "serial": 1, "addresses": addresses,
		"terms": []any{map[string]any{"avoid": map[string]any{"domains": []string{"R1"}}}}, "channels": []any{
			map[string]int{"number": map[bool]int{true: 2, false: 3}[identity.Of(keys.PublicOf(key)).Less(n.status(to).Identity)]},
		}}
	if err := errors.Join(json.NewEncoder(conn).Encode(state), json.NewDecoder(conn).Decode(&state)); err != nil {
		n.t.Fatal(err)
	}
}
