// Package ratelimit is response rate limiting. It keeps a server from flooding
// someone whose address is forged, by bounding the like replies to each network.
package ratelimit

import (
	"encoding/binary"
	"hash/maphash"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/nira/nira/internal/dnsserver"
	"github.com/nira/nira/nrls/internal/records"
)

// buckets are shared by keys with the same hash. A million replies a second, all
// unlike, would give each four.
const buckets = 1 << 18

// Verdict is what to do with a reply.
type Verdict int

// Half of the replies past the limit slip out empty and truncated, so that a real
// client turns to TCP.
const (
	Send Verdict = iota
	Slip
	Drop
)

// Limiter is safe for concurrent use, and never allocates.
type Limiter struct {
	seed  maphash.Seed
	start time.Time
	cost  atomic.Int64 // of one reply, in nanoseconds; 0 for no limit
	// Each bucket has the time until which its replies are paid for. The lowest
	// bit says whose turn it is to slip.
	paid [buckets]atomic.Int64
}

// New returns a Limiter with no limit.
func New() *Limiter { return &Limiter{seed: maphash.MakeSeed(), start: time.Now()} }

// SetRate allows so many like replies a second, or with 0 any number.
func (l *Limiter) SetRate(rate int) {
	if rate == 0 {
		l.cost.Store(0)
	} else {
		l.cost.Store(int64(time.Second) / int64(rate) &^ 1)
	}
}

// Judge counts a reply. Replies are alike if they have the same source and kind.
func (l *Limiter) Judge(to netip.Addr, source records.Name, kind uint16) Verdict {
	cost := l.cost.Load()
	if cost == 0 || to.IsLoopback() {
		return Send
	}
	bucket, now := l.bucket(to, source, kind), int64(time.Since(l.start))&^1
	// A race between two processors only lets one more reply out.
	paid := bucket.Load()
	if next := max(paid, now) + cost; next <= now+int64(time.Second)+1 {
		bucket.Store(next)
		return Send
	}
	bucket.Store(paid ^ 1)
	return Slip + Verdict(paid&1)
}

// Spent reports whether Judge would hold a reply back, and counts nothing.
func (l *Limiter) Spent(to netip.Addr, source records.Name, kind uint16) bool {
	cost := l.cost.Load()
	return cost != 0 && !to.IsLoopback() && l.bucket(to, source, kind).Load()+cost > int64(time.Since(l.start)+time.Second)
}

func (l *Limiter) bucket(to netip.Addr, source records.Name, kind uint16) *atomic.Int64 {
	network := dnsserver.Network(to).Addr().As16()
	key := append(binary.BigEndian.AppendUint16(append(make([]byte, 0, 20+records.MaxName), network[:]...), kind), source...)
	return &l.paid[maphash.Bytes(l.seed, key)%buckets]
}

// Apply returns what is to be sent of a reply: all, nothing, or its header and question.
func (v Verdict) Apply(reply []byte) []byte {
	const headerSize, truncated = 12, 2
	switch v {
	case Send:
		return reply
	case Drop:
		return nil
	}
	end := headerSize
	if name := records.Measure(reply[headerSize:]); reply[5] == 1 && name > 0 {
		end += name + 4
	}
	reply[2] |= truncated
	clear(reply[6:headerSize])
	return reply[:end]
}
