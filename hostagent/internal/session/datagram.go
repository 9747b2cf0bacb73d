package session

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/kernel"
	"github.com/nira/nira/internal/tunnel"
	"github.com/nira/nira/tipp"
)

// Kind is the first byte of a message. The locators say which channel it is for.
type Kind byte

// The kinds of message.
const (
	// Probe carries a token, which Answer returns. Doubt is a Probe from an agent
	// that suspects the channel's route.
	Probe Kind = iota + 1
	Doubt
	Answer
	// Ack is from an agent that has had packets.
	Ack
	// Move carries a Position.
	Move
	// Packet carries an IPv6 packet without its two addresses.
	Packet
	// Passed says that a knock has come on these locators.
	Passed
)

const (
	headers = ipv6.HeaderLen + 8 // of IPv6 and UDP
	// PacketOverhead is how much larger a packet is in a datagram.
	PacketOverhead = headers + tunnel.Overhead + 1 - 32
)

// Position is the route that the sender uses, and its latest news of links.
type Position struct {
	Serial uint64      `json:"serial"`
	Src    netip.Addr  `json:"src"`
	Dst    netip.Addr  `json:"dst"`
	Down   []tipp.Link `json:"down,omitempty"`
}

// Encode returns the body of a Move.
func (p Position) Encode() []byte {
	body, _ := json.Marshal(p) // has nothing that could fail
	return body
}

// DecodePosition reads the body of a Move.
func DecodePosition(body []byte) (p Position, ok bool) {
	err := json.Unmarshal(body, &p)
	return p, err == nil && len(p.Down) <= MaxDown
}

// Datagrams is the UDP side of an Endpoint.
type Datagrams struct{ conn *net.UDPConn }

func listenDatagrams(mark int) (*Datagrams, error) {
	config := net.ListenConfig{Control: kernel.SocketOption(unix.SOL_SOCKET, unix.SO_MARK, mark)}
	conn, err := config.ListenPacket(context.Background(), "udp6", fmt.Sprint(":", Port))
	if err != nil {
		return nil, err
	}
	d := &Datagrams{conn.(*net.UDPConn)}
	if err := errors.Join(ipv6.NewPacketConn(conn).SetControlMessage(ipv6.FlagDst, true), kernel.Buffer(d.conn, 4<<20), kernel.Stamp(d.conn)); err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return d, nil
}

// Send sends a message on each of some pairs of locators, whose path has an MTU.
// The receiver takes the first copy. A failure to send is a loss like any other.
func (d *Datagrams) Send(k *tunnel.Keys, mtu int, kind Kind, body []byte, pairs ...choice.Pair) {
	for _, datagram := range k.Seal(slices.Concat([]byte{byte(kind)}, body), mtu-headers) {
		for _, pair := range pairs {
			_ = kernel.Send(d.conn, datagram, (&ipv6.ControlMessage{Src: pair.Src.AsSlice()}).Marshal(), netip.AddrPortFrom(pair.Dst, Port))
		}
	}
}

// Call is the whole of a datagram that asks for an exchange, which a firewall may let only its receiver open.
const Call = "nira-call"

// Call sends one on a pair of locators.
func (d *Datagrams) Call(pair choice.Pair) {
	_ = kernel.Send(d.conn, []byte(Call), (&ipv6.ControlMessage{Src: pair.Src.AsSlice()}).Marshal(), netip.AddrPortFrom(pair.Dst, Port)) // as if lost
}

// maxWait is how long a datagram may have queued. By then its sender has given up.
// Were we to work through a backlog, every peer would go on probing, and it would last.
const maxWait = 250 * time.Millisecond

// Receive hands each datagram to a function, with the pair that a reply would take.
func (d *Datagrams) Receive(ctx context.Context, each func(datagram []byte, pair choice.Pair)) error {
	buffer, oob := make([]byte, 1<<16), make([]byte, 128)
	for {
		n, oobn, _, from, err := d.conn.ReadMsgUDPAddrPort(buffer, oob)
		if ctx.Err() != nil {
			return ctx.Err()
		} else if err != nil {
			return fmt.Errorf("reading datagrams: %w", err)
		}
		var control ipv6.ControlMessage
		if control.Parse(oob[:oobn]) == nil && kernel.Waited(oob[:oobn]) < maxWait {
			to, _ := netip.AddrFromSlice(control.Dst)
			each(slices.Clone(buffer[:n]), choice.Pair{Src: to, Dst: from.Addr()})
		}
	}
}
