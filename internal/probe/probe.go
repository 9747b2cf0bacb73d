// Package probe tests a pair of addresses with ICMPv6 echoes, which any host
// answers, and hears the errors that any program's packets cause.
package probe

import (
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/net/ipv6"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/icmp6"
)

// An echo carries, after its 8-byte header: Magic, its Tag, when it was sent,
// and a MAC of those and its pair. So nothing is kept for a probe in flight,
// and only a host that saw one can answer it.
const (
	Magic       = "nira"
	MagicOffset = 8
	bodyEnd     = MagicOffset + len(Magic) + 8 + 8
	echoSize    = bodyEnd + 16
	// maxAge bounds how long a recorded answer can be replayed.
	maxAge = 5 * time.Second
)

// Tag says which ping or traceroute an echo belongs to. It is zero for a probe.
type Tag struct{ Run, Seq uint32 }

func (t Tag) bytes() []byte {
	return binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(nil, t.Run), t.Seq)
}

func tagOf(b []byte) Tag { return Tag{binary.BigEndian.Uint32(b), binary.BigEndian.Uint32(b[4:])} }

// Result is an answer, an error, or a router's name.
type Result struct {
	At   time.Time
	From netip.Addr
	// Pair is that of the packet that we sent.
	Pair choice.Pair
	// Tag and Sent are zero for an error about another program's packet.
	Tag  Tag
	Sent time.Time
	// Error is nil, and Name is empty, for an answer.
	Error *icmp6.Error
	Name  addressing.Domain
}

// Prober is safe for concurrent use.
type Prober struct {
	socket *icmp6.Socket
	secret []byte
	epoch  time.Time
}

// Open returns a Prober whose packets have a firewall mark.
func Open(mark int) (*Prober, error) {
	socket, err := icmp6.Listen(mark, ipv6.ICMPTypeEchoReply, ipv6.ICMPTypeDestinationUnreachable, ipv6.ICMPTypePacketTooBig,
		ipv6.ICMPTypeTimeExceeded, ipv6.ICMPTypeNodeInformationResponse)
	return &Prober{socket, []byte(rand.Text()), time.Now()}, err
}

// Close releases the socket.
func (p *Prober) Close() { p.socket.Close() }

// Send sends an echo. A failure to send is a loss like any other.
func (p *Prober) Send(now time.Time, pair choice.Pair, tag Tag, hopLimit int) {
	_ = p.socket.Send(p.echo(now, pair, tag), pair.Src, pair.Dst, hopLimit)
}

// AskName asks a router what its domain is called.
func (p *Prober) AskName(pair choice.Pair, tag Tag) {
	_ = p.socket.Send(icmp6.NameQuery(icmp6.Nonce(tag.bytes()), pair.Dst), pair.Src, pair.Dst, 0)
}

// Token returns the body of a probe that another agent is to send back.
func (p *Prober) Token(now time.Time, pair choice.Pair, tag Tag) []byte {
	return p.echo(now, pair, tag)
}

// Redeem returns a token as an answer, if it is ours, fresh, and for this pair.
func (p *Prober) Redeem(now time.Time, pair choice.Pair, token []byte) (Result, bool) {
	r := Result{At: now, Pair: pair}
	ok := p.open(token, &r)
	return r, ok
}

func (p *Prober) echo(now time.Time, pair choice.Pair, tag Tag) []byte {
	header := []byte{byte(ipv6.ICMPTypeEchoRequest), 0, 0, 0, Magic[0], Magic[1], byte(tag.Seq >> 8), byte(tag.Seq)}
	echo := binary.BigEndian.AppendUint64(slices.Concat(header, []byte(Magic), tag.bytes()), uint64(now.Sub(p.epoch)))
	return append(echo, p.mac(echo, pair)...)
}

func (p *Prober) mac(echo []byte, pair choice.Pair) []byte {
	mac := hmac.New(sha256.New, p.secret)
	mac.Write(slices.Concat(echo[MagicOffset:bodyEnd], pair.Src.AsSlice(), pair.Dst.AsSlice()))
	return mac.Sum(nil)[:echoSize-bodyEnd]
}

// open fills in a result from an echo, and reports whether that was ours.
func (p *Prober) open(echo []byte, r *Result) bool {
	if len(echo) < echoSize || !hmac.Equal(echo[bodyEnd:echoSize], p.mac(echo, r.Pair)) {
		return false
	}
	body := echo[MagicOffset+len(Magic):]
	r.Tag, r.Sent = tagOf(body), p.epoch.Add(time.Duration(binary.BigEndian.Uint64(body[8:])))
	return r.At.Sub(r.Sent) <= maxAge
}

// Receive hands each result to a function, until the context ends.
func (p *Prober) Receive(ctx context.Context, each func(Result)) error {
	return p.socket.Receive(ctx, func(message []byte, src, dst netip.Addr) {
		if r, ok := p.parse(time.Now(), message, src, dst); ok {
			each(r)
		}
	})
}

func (p *Prober) parse(now time.Time, message []byte, src, dst netip.Addr) (Result, bool) {
	r := Result{At: now, From: src, Pair: choice.Pair{Src: dst, Dst: src}}
	if nonce, name, ok := icmp6.ParseName(message); ok {
		r.Tag, r.Name = tagOf(nonce[:]), name
		return r, true
	}
	if e, ok := icmp6.ParseError(message); ok {
		r.Pair, r.Error = choice.Pair{Src: e.Quoted.Src, Dst: e.Quoted.Dst}, &e
		p.open(e.Quoted.Payload, &r)
		return r, e.AboutRoute()
	}
	ours := len(message) > 0 && message[0] == byte(ipv6.ICMPTypeEchoReply) && p.open(message, &r)
	return r, ours
}
