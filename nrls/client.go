package nrls

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/miekg/dns"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/singleflight"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/nrls/internal/validator"
)

const (
	// maxStale is how long an expired answer serves while no server answers.
	maxStale = 24 * time.Hour
	// With an expired answer to hand, a caller waits staleWait and a few round
	// trips for a new one; and not at all for a while after that was in vain.
	staleWait, staleRecheck = 400 * time.Millisecond, 5 * time.Second
)

// ErrUnknownName means that a name does not exist, or has no IPv6 address.
var ErrUnknownName = api.ErrUnknownName

// Client resolves names, and caches the answers. Set its fields before use; it is
// then safe for concurrent use.
type Client struct {
	// Servers have the names in Zone, or every name if that is empty. A lookup starts at
	// them or at Hints, whichever is closer to the name, and follows delegations.
	Servers []netip.AddrPort
	Zone    string
	Hints   Hints
	// Resolvers are recursive. If there are any, every lookup goes to them instead.
	Resolvers []netip.AddrPort
	// Anchors have the answers at and below their zones validated by DNSSEC. Refused, if set, is
	// told of each answer that fails, before the next server is asked.
	Anchors []*dns.DS
	Refused func(error)
	// Routes lists the ways to a server, best first. Without it, each of the
	// server's addresses is one, and the kernel chooses the source.
	Routes func(server Host) []Route
	// Mark is the firewall mark of the client's packets.
	Mark int
	// Lease is how long published records last, on a server that has leases. With 0, they stay.
	Lease time.Duration

	port        uint16        // of delegated servers, if it is not 53
	skew        time.Duration // of the clock by which signatures are judged
	flights     singleflight.Group
	mu          sync.Mutex
	validator   *validator.Validator
	cache       map[dns.Question]cached
	delegations map[string]*delegation // by zone
	last        map[string]attempt     // that answered, by zone
	outage      time.Time              // when a wait was last in vain, or zero after an answer
	rtt         time.Duration          // of the last answer
}

// Lookup returns a name's addresses and segments.
func (c *Client) Lookup(ctx context.Context, name string) (Host, error) {
	if _, ok := dns.IsDomainName(label + name); !ok {
		return Host{}, fmt.Errorf("%w %.300q: it is too long for DNS, or has an empty label; check the spelling", ErrUnknownName, name)
	}
	var addresses, segments *dns.Msg
	var both errgroup.Group
	both.Go(func() (err error) { addresses, err = c.Query(ctx, name, dns.TypeAAAA); return err })
	both.Go(func() (err error) { segments, err = c.Query(ctx, label+name, dns.TypeSVCB); return err })
	if err := both.Wait(); err != nil {
		return Host{}, fmt.Errorf("looking up %s: %w", name, err)
	}
	h := parseHost(name, slices.Concat(addresses.Answer, segments.Answer))
	h.Validated = segments.AuthenticatedData
	// Without this, the name would seem to have no agent, and its traffic would go unprotected.
	if len(h.Segments) == 0 && slices.ContainsFunc(segments.Answer, later) {
		return Host{}, fmt.Errorf("the route records of %s have a mandatory key that this nira does not know; upgrade nira", name)
	} else if len(h.Addresses)+len(h.Segments) == 0 {
		return Host{}, fmt.Errorf("%w %s: NRLS has no address for it; check the spelling, and that its agent is running", ErrUnknownName, name)
	}
	return h, nil
}

// Expire makes the next Lookup of a name ask a server. What is cached still
// serves if none answers.
func (c *Client) Expire(name string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, q := range []dns.Question{question(name, dns.TypeAAAA), question(label+name, dns.TypeSVCB)} {
		if entry, ok := c.cache[q]; ok && entry.expiry.After(time.Now()) {
			c.cache[q] = cached{entry.answer, entry.since, time.Now()}
		}
	}
}

func question(name string, kind uint16) dns.Question {
	return dns.Question{Name: dns.CanonicalName(name), Qtype: kind, Qclass: dns.ClassINET}
}

// Query returns an answer or a denial for any type of record, with its times
// to live counted down. AuthenticatedData says that the client has validated it.
func (c *Client) Query(ctx context.Context, name string, kind uint16) (*dns.Msg, error) {
	q := question(name, kind)
	c.mu.Lock()
	entry, found := c.cache[q]
	wait := staleWait + 3*c.rtt
	if time.Since(c.outage) < staleRecheck {
		wait = 0
	}
	c.mu.Unlock()
	if found && time.Now().Before(entry.expiry) {
		return entry.aged(), nil
	}
	// The exchange outlives any one caller, since others may have joined it.
	flight := c.flights.DoChan(q.String(), func() (any, error) {
		answer, err := c.resolve(context.WithoutCancel(ctx), q)
		if err != nil {
			return nil, err
		}
		return c.remember(q, answer), nil
	})
	var tired <-chan time.Time
	if found = found && time.Since(entry.expiry) < maxStale; found {
		tired = time.After(wait)
	}
	select {
	case <-ctx.Done():
		return nil, ctx.Err()
	case <-tired:
		c.mu.Lock()
		defer c.mu.Unlock()
		if wait > 0 {
			c.outage = time.Now()
		}
		return entry.aged(), nil
	case result := <-flight:
		if fresh, ok := result.Val.(cached); ok {
			return fresh.aged(), nil
		} else if found {
			return entry.aged(), nil
		}
		return nil, result.Err
	}
}
