package failures

import (
	"hash/maphash"
	"net/netip"
	"time"

	"golang.org/x/time/rate"
)

// One error is enough to start an agent's probes, so a source needs few. The
// burst covers the probes themselves.
const (
	perSource, sourceBurst = 100, 50
	overall, overallBurst  = 10000, 1000
	// Sources share buckets by a keyed hash, so that memory is fixed, and a
	// flood cannot be aimed at another's bucket.
	buckets = 4096
)

// limiter is not safe for concurrent use.
type limiter struct {
	seed    maphash.Seed
	sources [buckets]*rate.Limiter
	all     *rate.Limiter
}

func newLimiter() *limiter {
	return &limiter{seed: maphash.MakeSeed(), all: rate.NewLimiter(overall, overallBurst)}
}

func (l *limiter) allow(now time.Time, source netip.Addr) bool {
	bucket := &l.sources[maphash.Comparable(l.seed, source.As16())%buckets]
	if *bucket == nil {
		*bucket = rate.NewLimiter(perSource, sourceBurst)
	}
	return (*bucket).AllowN(now, 1) && l.all.AllowN(now, 1)
}
