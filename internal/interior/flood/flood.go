// Package flood brings each router's latest adverts to every other, so long as one path of
// honest routers joins the two. It follows Perlman: a buffer for each originator, and fair turns
// on each link. It does no I/O.
package flood

import (
	"slices"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/deadline"
	"github.com/nira/nira/internal/interior/advert"
)

const (
	// Lifetime counts from when an advert arrives, so it needs no agreement on the time,
	// and nobody who passes one on can shorten it.
	Lifetime = time.Hour
	// Renewal is the age at which an originator signs again.
	Renewal = Lifetime / 4
	// remembered is how long an expired advert is refused, or routers that met would revive it for ever.
	remembered = 24 * time.Hour
	sweepEvery = time.Minute
)

// Verifier is an advert.Verifier.
type Verifier interface {
	Identify(der []byte) (*advert.Identity, error)
	Genuine(*advert.Advert, *advert.Identity) error
}

// Config is what a Flooder is given.
type Config struct {
	Signer   *advert.Signer
	Verifier Verifier
	// Grace is how long the items of our earlier run stay, unless this one replaces them.
	Grace time.Duration
	// Changed is told each new body of another router, or nil for one that has gone. For the configuration the name is empty.
	Changed func(router addressing.Domain, topic advert.Topic, body []byte)
	// Rejected is told of each advert that is refused, with the neighbour that sent it.
	Rejected func(from addressing.Domain, err error)
}

// Flooder is one router's part.
type Flooder struct {
	Config
	buffers       map[advert.Origin]*buffer
	named         map[addressing.Domain][]*buffer // in order of rank
	ranked        map[int][]*buffer
	configuration *buffer
	neighbours    []*Neighbour
	sweepAt       time.Time
	own
}

// New fails if our own certificate is from none of the authorities.
func New(now time.Time, c Config) (*Flooder, error) {
	id, err := c.Verifier.Identify(c.Signer.Certificate.DER())
	if err != nil {
		return nil, err
	}
	f := &Flooder{Config: c, named: map[addressing.Domain][]*buffer{}, ranked: map[int][]*buffer{}, sweepAt: now.Add(sweepEvery)}
	f.configuration = &buffer{entries: map[advert.Topic]*entry{}}
	f.buffers = map[advert.Origin]*buffer{{}: f.configuration}
	f.own = own{ours: f.open(id), inheritUntil: now.Add(c.Grace)}
	return f, nil
}

// Configuration returns the one in force, or nil.
func (f *Flooder) Configuration() *advert.Advert {
	if e := f.configuration.entries[advert.Topic{Kind: advert.Configuration}]; e != nil {
		return e.advert
	}
	return nil
}

// Inject floods a configuration that the caller has verified, and reports whether it is now in force.
func (f *Flooder) Inject(now time.Time, a *advert.Advert) bool {
	if held := f.Configuration(); held != nil && !a.Version().After(held.Version()) {
		return a.Version() == held.Version()
	}
	f.keep(now, f.configuration, a, nil)
	return true
}

// Flush sends what may be sent, and returns when it is next due.
func (f *Flooder) Flush(now time.Time) time.Time {
	if deadline.Due(f.sweepAt, now) {
		f.sweepAt = now.Add(sweepEvery)
		f.expire(now)
		f.review(now)
	}
	more := f.renew(now)
	for _, n := range f.neighbours {
		for lane := range Lanes {
			n.lanes[lane].flush(func(m Message) { n.send(lane, m) })
		}
	}
	if more {
		return now
	}
	return f.sweepAt
}

// Part forgets a neighbour whose session has ended.
func (f *Flooder) Part(n *Neighbour) {
	f.neighbours = slices.DeleteFunc(f.neighbours, func(other *Neighbour) bool { return other == n })
}

// Usage is how full an originator's buffer is.
type Usage struct {
	advert.Origin
	Adverts, Bytes, Limit int
}

// Usage describes each router's buffer, in no order.
func (f *Flooder) Usage() (all []Usage) {
	for _, b := range f.buffers {
		if b != f.configuration {
			all = append(all, Usage{b.origin, b.live, b.bytes, b.limit})
		}
	}
	return all
}
