// Package advertise gives addresses, a router and a resolver to hosts that run no agent, by
// router advertisements (RFC 4861, 8106 and 9096). A Schedule decides what to send and when,
// and does no I/O. An Advertiser runs one on the LAN.
package advertise

import (
	"cmp"
	"maps"
	"math/rand/v2"
	"net/netip"
	"reflect"
	"slices"
	"time"

	"github.com/mdlayher/ndp"

	"github.com/nira/nira/internal/deadline"
)

const (
	// These are RFC 9096's. Nothing that is advertised outlives validFor.
	preferredFor, validFor, routerFor = 45 * time.Minute, 90 * time.Minute, 30 * time.Minute
	// These are RFC 4861's.
	minInterval, maxInterval, minGap = 200 * time.Second, 600 * time.Second, 3 * time.Second
	// repeats is how often news is sent, since multicast is easily lost.
	repeats = 3
	// So many prefixes and resolvers are advertised, and as many again taken back. That fits 1280 bytes.
	maxPrefixes, maxResolvers = 16, 3
)

// Offer is what hosts should have. The zero value is for a border that does not advertise.
type Offer struct {
	Router    bool
	Prefixes  []Prefix
	Resolvers []netip.Addr
}

// Prefix is a /64 of the LAN.
type Prefix struct {
	netip.Prefix
	// Deprecated keeps new connections from it.
	Deprecated bool
	// Ends is set once it is withdrawn.
	Ends time.Time
}

// Memory is what hosts may still believe, and until when. The time is zero for what is on offer.
// It must outlive a restart, or hosts would keep what went meanwhile.
type Memory struct {
	Prefixes  map[netip.Prefix]time.Time `json:"prefixes,omitempty"`
	Resolvers map[netip.Addr]time.Time   `json:"resolvers,omitempty"`
}

// Empty reports that there is nothing to take back.
func (m Memory) Empty() bool { return len(m.Prefixes)+len(m.Resolvers) == 0 }

// Schedule is the state of one LAN. It is not safe for concurrent use.
type Schedule struct {
	Memory
	offer      Offer
	owed       int // repeats of the last news
	last, next time.Time
}

// Set gives the offer, and reports whether the Memory has changed. Store that before sending.
func (s *Schedule) Set(now time.Time, offer Offer) bool {
	offer.Prefixes, offer.Resolvers = offer.Prefixes[:min(len(offer.Prefixes), maxPrefixes)], offer.Resolvers[:min(len(offer.Resolvers), maxResolvers)]
	var prefixes []netip.Prefix
	for _, p := range offer.Prefixes {
		prefixes = append(prefixes, p.Prefix)
	}
	old := s.Memory
	s.Memory = Memory{remember(now, old.Prefixes, prefixes, maxPrefixes), remember(now, old.Resolvers, offer.Resolvers, maxResolvers)}
	if !reflect.DeepEqual(offer, s.offer) {
		s.offer = offer
		s.Announce()
	}
	return !maps.Equal(old.Prefixes, s.Prefixes) || !maps.Equal(old.Resolvers, s.Resolvers)
}

// remember keeps the latest of what has gone, for as long as a host may have it.
func remember[T comparable](now time.Time, old map[T]time.Time, offered []T, limit int) map[T]time.Time {
	next := map[T]time.Time{}
	for item, until := range old {
		if until = cmp.Or(until, now.Add(validFor)); until.After(now) && !slices.Contains(offered, item) {
			next[item] = until
		}
	}
	latest := slices.SortedFunc(maps.Keys(next), func(a, b T) int { return next[b].Compare(next[a]) })
	for _, item := range latest[min(len(latest), limit):] {
		delete(next, item)
	}
	for _, item := range offered {
		next[item] = time.Time{}
	}
	return next
}

// Announce treats everything as news, as when the LAN comes up.
func (s *Schedule) Announce() { s.owed = repeats }

// Solicited asks for one advertisement to all, for a host that has no address to answer to.
func (s *Schedule) Solicited() { s.owed = max(s.owed, 1) }

// Silent reports that there is nothing to say.
func (s *Schedule) Silent() bool { return !s.offer.Router && s.Empty() }

// Due reports whether to advertise to all hosts now, and when to ask again.
func (s *Schedule) Due(now time.Time) (due bool, next time.Time) {
	at := func() time.Time {
		if s.owed > 0 {
			return s.last.Add(minGap)
		}
		return s.next
	}
	if s.Silent() {
		return false, time.Time{}
	} else if due = !now.Before(at()); due {
		s.owed, s.last, s.next = max(0, s.owed-1), now, now.Add(minInterval+rand.N(maxInterval-minInterval))
	}
	return due, at()
}

// Advertisement returns what is to be said now.
func (s *Schedule) Advertisement(now time.Time) *ndp.RouterAdvertisement {
	ra := &ndp.RouterAdvertisement{}
	if s.offer.Router {
		ra.RouterLifetime = routerFor
	}
	add := func(p netip.Prefix, preferred, valid time.Duration) {
		ra.Options = append(ra.Options, &ndp.PrefixInformation{
			Prefix: p.Addr(), PrefixLength: uint8(p.Bits()), OnLink: true, AutonomousAddressConfiguration: true, PreferredLifetime: preferred, ValidLifetime: valid,
		})
	}
	for _, p := range s.offer.Prefixes {
		if p.Deprecated || !p.Ends.IsZero() {
			add(p.Prefix, 0, max(0, deadline.Earliest(p.Ends, now.Add(validFor)).Sub(now).Truncate(time.Second)))
		} else {
			add(p.Prefix, preferredFor, validFor)
		}
	}
	for _, p := range gone(s.Prefixes, netip.Prefix.Compare) {
		add(p, 0, 0)
	}
	if len(s.offer.Resolvers) > 0 {
		ra.Options = append(ra.Options, &ndp.RecursiveDNSServer{Lifetime: routerFor, Servers: s.offer.Resolvers})
	}
	if servers := gone(s.Resolvers, netip.Addr.Compare); len(servers) > 0 {
		ra.Options = append(ra.Options, &ndp.RecursiveDNSServer{Servers: servers})
	}
	return ra
}

func gone[T comparable](memory map[T]time.Time, order func(a, b T) int) []T {
	return slices.DeleteFunc(slices.SortedFunc(maps.Keys(memory), order), func(item T) bool { return memory[item].IsZero() })
}
