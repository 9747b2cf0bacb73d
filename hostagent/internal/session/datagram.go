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
	"github.com/nira/nira/internal/format"
	"github.com/nira/nira/internal/kernel"
	"github.com/nira/nira/internal/tunnel"
	"github.com/nira/nira/tipp"
)

// Kind is the first byte of a message.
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
	// Query and Report carry those of the package delivery.
	Query
	Report
	// Starved carries the Position of a route that loses the sender's data.
	Starved
	// Fresh goes on a pair with a fresh locator. It has that locator's last byte, and 1 if packets take it.
	Fresh
)

const (
	headers = ipv6.HeaderLen + 8 // of IPv6 and UDP
	// Overhead is what a datagram, with its headers, adds to a message's body.
	Overhead = headers + tunnel.Overhead + 2
	// PacketOverhead is how much larger a packet is in a datagram.
	PacketOverhead = Overhead - 32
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

// Message is what datagrams carry.
type Message struct {
	Kind Kind
	// Channel must be that of the locators, which anyone on the way could change.
	Channel Number
	Body    []byte
}

// Open returns the message that a datagram completes, if it does.
func Open(k *tunnel.Keys, datagram []byte) (Message, bool) {
	text := k.Open(datagram)
	if len(text) < 2 {
		return Message{}, false
	}
	return Message{Kind(text[0]), Number(text[1]), text[2:]}, true
}

// Shape is the size of the packets that carry a message.
type Shape struct {
	MTU    int
	Padded bool
}

// Send sends a message on each of some pairs of locators. The receiver takes the first
// copy. A failure to send is a loss like any other.
func (d *Datagrams) Send(k *tunnel.Keys, shape Shape, m Message, pairs ...choice.Pair) {
	seal := k.Seal
	if shape.Padded {
		seal = k.SealAlike
	}
	for _, datagram := range seal(slices.Concat([]byte{byte(m.Kind), byte(m.Channel)}, m.Body), shape.MTU-headers) {
		for _, pair := range pairs {
			d.send(datagram, pair)
		}
	}
}

func (d *Datagrams) send(datagram []byte, pair choice.Pair) {
	_ = kernel.Send(d.conn, datagram, (&ipv6.ControlMessage{Src: pair.Src.AsSlice()}).Marshal(), netip.AddrPortFrom(pair.Dst, Port))
}

// A call is a datagram that asks for an exchange, which a firewall may let only its receiver open.
// It has these bytes, and then its version.
const call, callVersion = "nira-call", 1

// Call sends one on a pair of locators.
func (d *Datagrams) Call(pair choice.Pair) { d.send(append([]byte(call), callVersion), pair) }

// IsCall reports whether a datagram is a call. One of a later version is not, and gives an error.
func IsCall(datagram []byte) (bool, error) {
	if len(datagram) <= len(call) || string(datagram[:len(call)]) != call {
		return false, nil
	}
	version := datagram[len(call)]
	return version == callVersion, format.Check("the call", uint64(version), callVersion)
}

// These are how long a program's packet, and any other message, may have queued. The sender of a probe soon gives up.
// Were we to work through a backlog of those, every peer would go on probing, and it would last.
const maxPacketWait, maxWait = 3 * time.Second, 250 * time.Millisecond

// Arrival is a datagram that has come.
type Arrival struct {
	Datagram []byte
	// Locators are those that a reply would take.
	Locators choice.Pair
	// At is when it was read, after it had Waited in the socket.
	At     time.Time
	Waited time.Duration
}

// Late reports whether it is of no more use, unless it is a Packet.
func (a Arrival) Late() bool { return a.Waited >= maxWait }

// Receive hands each datagram to a function.
func (d *Datagrams) Receive(ctx context.Context, each func(Arrival)) error {
	buffer, oob := make([]byte, 1<<16), make([]byte, 128)
	for {
		n, oobn, _, from, err := d.conn.ReadMsgUDPAddrPort(buffer, oob)
		if ctx.Err() != nil {
			return ctx.Err()
		} else if err != nil {
			return fmt.Errorf("reading datagrams: %w", err)
		}
		var control ipv6.ControlMessage
		if waited := kernel.Waited(oob[:oobn]); control.Parse(oob[:oobn]) == nil && waited < maxPacketWait {
			to, _ := netip.AddrFromSlice(control.Dst)
			each(Arrival{slices.Clone(buffer[:n]), choice.Pair{Src: to, Dst: from.Addr()}, time.Now(), max(0, waited)})
		}
	}
}
