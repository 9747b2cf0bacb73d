// Package failures is the border's own ICMPv6. It tells a sender why its packet
// was dropped, and tells a traceroute whose router this is.
package failures

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/forwarder"
	"github.com/nira/nira/internal/backend"
	"github.com/nira/nira/internal/icmp6"
	"github.com/nira/nira/internal/valley"
)

// maxError is the largest packet of one.
const maxError = 1280

// Reporter is safe for concurrent use.
type Reporter struct {
	domain  addressing.Domain
	socket  *icmp6.Socket
	tables  atomic.Pointer[forwarder.Tables]
	valleys atomic.Pointer[[]backend.Valley]

	sent, limited prometheus.Counter
}

// New returns a Reporter that counts errors by whether they were sent.
func New(domain addressing.Domain, counts *prometheus.CounterVec) (*Reporter, error) {
	socket, err := icmp6.Listen(0, ipv6.ICMPTypeNodeInformationQuery)
	if err != nil {
		return nil, err
	}
	r := &Reporter{domain: domain, socket: socket, sent: counts.WithLabelValues("sent"), limited: counts.WithLabelValues("rate_limited")}
	r.SetTables(&forwarder.Tables{}, nil)
	return r, nil
}

// Close releases the socket.
func (r *Reporter) Close() { r.socket.Close() }

// SetTables gives the tables by which to explain failures. They must not change.
func (r *Reporter) SetTables(t *forwarder.Tables, valleys []backend.Valley) {
	r.tables.Store(t)
	r.valleys.Store(&valleys)
}

// Report answers each packet that read gives, until that fails.
func (r *Reporter) Report(read func([]byte) (int, error)) error {
	buffer, limit := make([]byte, maxError), newLimiter()
	for {
		n, err := read(buffer)
		if err != nil {
			return fmt.Errorf("reading dropped packets: %w", err)
		}
		packet := buffer[:min(n, len(buffer))]
		p, ok := icmp6.ParsePacket(packet)
		if !ok || !p.DeservesError() {
			r.relay(p, limit)
			continue
		}
		if !limit.allow(time.Now(), p.Src) {
			r.limited.Inc()
			continue
		}
		tables := r.tables.Load()
		from, ok := tables.ErrorSource(p.Src, p.Dst)
		next := tables.Lookup(p.Src, p.Dst)
		if _, transit := valley.Read(packet); transit && next.Action == forwarder.Self { // one that we no longer offer
			next = forwarder.NextHop{}
		}
		message, err := r.explain(next).Marshal(packet)
		if ok && err == nil && r.socket.Send(message, from, p.Src, 0) == nil {
			r.sent.Inc()
		}
	}
}

// relay takes an error about a packet that we have carried through a valley to its true sender.
func (r *Reporter) relay(p icmp6.Packet, limit *limiter) {
	const header = 8
	quote := p.Payload[min(len(p.Payload), header):]
	h, ok := valley.Read(quote)
	out, sender, in := h.Pairs[0], h.Pairs[2], h.Pairs[3]
	ours := func(v backend.Valley) bool { return v.In == in && v.Out == out }
	if !ok || !h.Swapped || p.Protocol != unix.IPPROTO_ICMPV6 || p.Dst != out || !slices.ContainsFunc(*r.valleys.Load(), ours) {
		return
	} else if !limit.allow(time.Now(), sender) {
		r.limited.Inc()
		return
	}
	valley.Unswap(quote)
	if r.socket.Send(p.Payload, addressing.BorderAddress(netip.PrefixFrom(in, addressing.MaxPrefixBits)), sender, 0) == nil {
		r.sent.Inc()
	}
}

func (r *Reporter) explain(next forwarder.NextHop) icmp6.Failure {
	switch next.Action {
	case forwarder.Forward:
		return icmp6.Failure{Reason: icmp6.LinkDown, At: r.domain, Towards: next.Neighbour}
	case forwarder.Self:
		return icmp6.Failure{Reason: icmp6.LANDown, At: r.domain}
	case forwarder.Blackhole:
		return icmp6.Failure{Reason: icmp6.Unallocated, At: r.domain}
	default:
		return icmp6.Failure{Reason: icmp6.NoRoute, At: r.domain}
	}
}

// AnswerNames answers queries for the router's name until the context ends.
func (r *Reporter) AnswerNames(ctx context.Context) error {
	limit := newLimiter()
	return r.socket.Receive(ctx, func(query []byte, src, dst netip.Addr) {
		reply, ok := icmp6.AnswerName(query, r.domain)
		ours := r.tables.Load().Lookup(src, dst).Action == forwarder.Self
		if ok && ours && limit.allow(time.Now(), src) {
			_ = r.socket.Send(reply, dst, src, 0) // as if lost
		}
	})
}
