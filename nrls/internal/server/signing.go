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
	if a.Sign(func() bool {
		if !stream {
			return !s.limiter.Spent(from, like.source, like.kind) && s.signing.datagrams.Allow()
		}
		ctx, cancel := context.WithTimeout(context.Background(), maxSigningWait)
		defer cancel()
		return s.signing.streams.Wait(ctx) == nil
	}) {
		return
	}
	if s.metrics.unsigned.Inc(); stream {
		a.Reset(dns.RcodeServerFailure)
	} else {
		a.Reset(dns.RcodeSuccess)
		a.Authoritative, a.Truncated = true, true
	}
}
