package validator

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/nira/nira/internal/anchor"
	"github.com/nira/nira/nrls/internal/records"
)

// This file is the chain of trust. It goes down from an anchor a label at a time,
// and each link rests only on those above it, so no two can wait for each other.

const (
	maxDepth = 16 // labels below an anchor
	maxKeys  = 32 // of a zone
	maxLinks = 4096
	maxTTL   = time.Hour
	// While no server gives a link anew, the old one serves for as long as its signatures
	// hold, up to maxStale, and is asked for again after staleTTL.
	maxStale, staleTTL = 24 * time.Hour, 30 * time.Second
	// failureTTL spares the servers of a broken zone (RFC 9520).
	failureTTL = time.Second
)

// zone has no keys if it is provably unsigned, as is all below it then.
type zone struct {
	name records.Name
	keys map[uint16][]*dns.DNSKEY // by tag
}

func (z zone) signed() bool { return len(z.keys) > 0 }

// link says which zone a name is in.
type link struct {
	zone
	err            error
	expiry, usable time.Time
}

// limit lets a link last no longer than a reply that it rests on.
func (l *link) limit(r *reply) {
	if expiry := time.Now().Add(time.Duration(r.ttl) * time.Second); expiry.Before(l.expiry) {
		l.expiry = expiry
	}
	if usable := time.Now().Add(time.Duration(r.life) * time.Second); usable.Before(l.usable) {
		l.usable = usable
	}
}

// Prepare fetches the keys that a name needs, down to a zone that it is known to be in,
// so that they are there when its answer comes.
func (v *Validator) Prepare(ctx context.Context, name, zone string) {
	if top := v.anchorOf(nameOf(name)); top != "" {
		if known := nameOf(zone); known.In(top) {
			top = known
		}
		_, _ = v.zoneOf(ctx, top) // Check meets any failure again
	}
}

// zoneOf returns the zone that a name is in.
func (v *Validator) zoneOf(ctx context.Context, name records.Name) (z zone, err error) {
	at := v.anchorOf(name)
	for depth := 0; at != ""; depth++ {
		if depth > maxDepth {
			return z, fmt.Errorf("%s is more than %d labels below its trust anchor, which is the limit", name, maxDepth)
		} else if z, err = v.step(ctx, z, at); err != nil || !z.signed() || at == name {
			break
		}
		at = name.Towards(at)
	}
	return z, err
}

// step returns the zone of a name, given that of its parent.
func (v *Validator) step(ctx context.Context, above zone, name records.Name) (zone, error) {
	v.mu.Lock()
	l := v.links[name]
	v.mu.Unlock()
	if time.Now().After(l.expiry) {
		select {
		case <-ctx.Done():
			return zone{}, fmt.Errorf("the keys for %s did not come in time", name)
		case result := <-v.flights.DoChan(string(name), func() (any, error) { return v.renew(above, name, l), nil }):
			l = result.Val.(link)
		}
	}
	if l.err == nil && l.name != name { // the parent's keys may be newer than the link
		return above, nil
	}
	return l.zone, l.err
}

func (v *Validator) renew(above zone, name records.Name, old link) link {
	l := link{expiry: time.Now().Add(maxTTL), usable: time.Now().Add(maxStale)}
	if err := v.forge(&l, above, name); err != nil && time.Now().Add(staleTTL).Before(old.usable) {
		l, l.expiry = old, time.Now().Add(staleTTL)
	} else if err != nil {
		l = link{err: err, expiry: time.Now().Add(failureTTL)}
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	for victim := range v.links {
		if len(v.links) < maxLinks {
			break
		}
		delete(v.links, victim)
	}
	v.links[name] = l
	return l
}

// forge makes a link. It leaves the zone empty if none starts at the name.
func (v *Validator) forge(l *link, above zone, name records.Name) error {
	ask := func(kind uint16, accept func(*reply) error) error {
		return v.fetch(dns.Question{Name: name.String(), Qtype: kind, Qclass: dns.ClassINET}, func(m *dns.Msg) error {
			r := v.read(slices.Concat(m.Answer, m.Ns))
			err := accept(r)
			if err == nil {
				l.limit(r)
			}
			return err
		})
	}
	digests, cut, source := v.anchors[name], true, "the trust anchor"
	if digests == nil {
		source = "its DS record in " + above.name.String()
		if err := ask(dns.TypeDS, func(r *reply) (err error) { digests, cut, err = r.delegation(above, name); return err }); err != nil || !cut {
			return err
		}
	}
	if l.name = name; len(digests) == 0 {
		return nil
	}
	return ask(dns.TypeDNSKEY, func(r *reply) (err error) { l.zone, err = r.keys(name, digests, source); return err })
}

// delegation reads the reply to a question for DS. A zone with no digest that we can use counts as unsigned.
func (r *reply) delegation(parent zone, name records.Name) (digests []*dns.DS, cut bool, err error) {
	key, alias := setKey{name, dns.TypeDS}, setKey{name, dns.TypeCNAME}
	for _, rr := range r.sets[key] {
		digests = append(digests, rr.(*dns.DS))
	}
	if len(digests) > 0 {
		return anchor.Usable(digests), true, r.verifyExact(parent, key)
	} else if len(r.sets[alias]) > 0 {
		return nil, false, r.verifyExact(parent, alias)
	}
	why, err := r.deny(parent, key)
	return nil, why == unsignedCut || why == optedOut, err
}

// keys reads the reply to a question for DNSKEY. A key that has one of the digests must have signed it.
func (r *reply) keys(name records.Name, digests []*dns.DS, source string) (zone, error) {
	key := setKey{name, dns.TypeDNSKEY}
	if count := len(r.sets[key]); count == 0 {
		return zone{}, fmt.Errorf("%s has no keys, though %s says that it is signed; sign the zone", name, source)
	} else if count > maxKeys {
		return zone{}, fmt.Errorf("%s has %d keys; the limit is %d", name, count, maxKeys)
	}
	all, entry := zone{name, map[uint16][]*dns.DNSKEY{}}, zone{name, map[uint16][]*dns.DNSKEY{}}
	for _, rr := range r.sets[key] {
		if public := rr.(*dns.DNSKEY); public.Flags&dns.REVOKE == 0 {
			tag := public.KeyTag()
			all.keys[tag] = append(all.keys[tag], public)
		}
	}
	for _, ds := range digests {
		for _, public := range all.keys[ds.KeyTag] {
			if err := r.spend(); err != nil {
				return zone{}, err
			} else if own := public.ToDS(ds.DigestType); own != nil && own.Algorithm == ds.Algorithm && strings.EqualFold(own.Digest, ds.Digest) {
				entry.keys[ds.KeyTag] = append(entry.keys[ds.KeyTag], public)
			}
		}
	}
	if !entry.signed() {
		return zone{}, fmt.Errorf("no key of %s matches %s; if the zone has a new key, renew that", name, source)
	}
	return all, r.verifyExact(entry, key)
}
