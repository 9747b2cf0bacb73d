package server

import (
	"context"
	"net/netip"
	"runtime"
	"time"

	"github.com/miekg/dns"
	"golang.org/x/time/rate"

	"github.com/nira/nira/nrls/internal/dnssec"
	"github.com/nira/nira/nrls/internal/zone"
)

// This file bounds the work of signing. A zone has only so many sets, whose signatures
// are kept; but each name that an asker invents needs a new one.

const (
	// New signatures for such names, in a second for each processor. Streams have their
	// own share, which no forged address can use up.
	datagramSignatures, streamSignatures = 4000, 2000
	// signatureTime is more than one takes on a server's processor.
	signatureTime = 60 * time.Microsecond
	// maxSigningWait is how long a query on a stream may wait for its turn.
	maxSigningWait = 2 * time.Second
)

type signing struct {
	cache              *dnssec.Cache
	datagrams, streams *rate.Limiter
}

func newSigning() signing {
	// A tenth of a second's share at once holds a reader up for no more than its socket can buffer.
	share := func(each int) *rate.Limiter {
		return rate.NewLimiter(rate.Limit(each*runtime.GOMAXPROCS(0)), each/10)
	}
	return signing{dnssec.NewCache(), share(datagramSignatures), share(streamSignatures)}
}

func (s *server) renew(z *zone.Zone) {
	if err := z.Renew(time.Now()); err != nil {
		s.refused("secondaries cannot be given new signatures", "zone", z.Origin, "error", err)
	}
}

// sign completes an answer. If that is too much work, it sends the asker to TCP.
func (s *server) sign(a *zone.Answer, like likeness, from netip.Addr, stream bool) {
	share, began := s.signing.datagrams, time.Time{}
	if stream {
		share = s.signing.streams
	}
	signed := a.Sign(func() bool {
		if stream && !await(share) || !stream && (s.limiter.Spent(from, like.source, like.kind) || !share.Allow()) {
			return false
		}
		began = time.Now()
		return true
	})
	if !began.IsZero() {
		charge(share, time.Since(began))
	}
	if signed {
		return
	}
	if s.metrics.unsigned.Inc(); stream {
		a.Reset(dns.RcodeServerFailure)
	} else {
		a.Reset(dns.RcodeSuccess)
		a.Authoritative, a.Truncated = true, true
	}
}

func await(share *rate.Limiter) bool {
	ctx, cancel := context.WithTimeout(context.Background(), maxSigningWait)
	defer cancel()
	return share.Wait(ctx) == nil
}

// charge counts a slow signature as several, so that a slow or a busy machine gives a
// flood no more of its time. One long pause does not empty the share.
func charge(share *rate.Limiter, took time.Duration) {
	share.ReserveN(time.Now(), min(int(took/signatureTime), share.Burst()/2))
}
