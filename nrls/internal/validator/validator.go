// Package validator checks DNSSEC (RFC 4035, section 5). It follows the chain of trust down from an
// anchor, and says of each answer whether it is secure, provably unsigned, or bogus. It sends
// nothing itself: the client fetches the keys.
package validator

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/miekg/dns"
	"golang.org/x/sync/singleflight"

	"github.com/nira/nira/nrls/internal/records"
)

// Fetch asks one server after another a question, until accept takes a reply.
type Fetch func(q dns.Question, accept func(*dns.Msg) error) error

// Validator is safe for concurrent use.
type Validator struct {
	anchors map[records.Name][]*dns.DS
	fetch   Fetch
	now     func() time.Time // by which signatures are judged

	flights singleflight.Group
	mu      sync.Mutex
	links   map[records.Name]link
}

// New returns a validator of the names at and below some anchors.
func New(anchors []*dns.DS, fetch Fetch, now func() time.Time) *Validator {
	v := &Validator{anchors: map[records.Name][]*dns.DS{}, fetch: fetch, now: now, links: map[records.Name]link{}}
	for _, ds := range anchors {
		v.anchors[ownerOf(ds)] = append(v.anchors[ownerOf(ds)], ds)
	}
	return v
}

// nameOf takes a name that is known to be well formed.
func nameOf(text string) records.Name {
	if name, err := records.ParseName(text); err == nil {
		return name
	}
	return records.Root
}

func ownerOf(rr dns.RR) records.Name { return nameOf(rr.Header().Name) }

// anchorOf returns the closest anchor at or above a name, or "".
func (v *Validator) anchorOf(name records.Name) records.Name {
	for name != "" && v.anchors[name] == nil {
		name = name.Parent()
	}
	return name
}

// Check validates an answer to a question: a chain of aliases, and then a set of records, or else a
// denial unless the chain is unfinished. Evidence is all that the server sent. Check sets the
// answer's AuthenticatedData, and brings its code and its times to live into line with what is signed.
func (v *Validator) Check(ctx context.Context, q dns.Question, answer *dns.Msg, unfinished bool, evidence []dns.RR) error {
	c := &check{Validator: v, ctx: ctx, reply: v.read(evidence)}
	name, kept := nameOf(q.Name), v.read(answer.Answer)
	maps.Copy(c.sets, kept.sets) // so a set cannot verify with part of it in another section
	for range answer.Answer {
		alias := kept.sets[setKey{name, dns.TypeCNAME}]
		if len(alias) == 0 || q.Qtype == dns.TypeCNAME || q.Qtype == dns.TypeANY {
			break
		} else if err := c.alias(name, alias[0].(*dns.CNAME)); err != nil {
			return err
		}
		name = nameOf(alias[0].(*dns.CNAME).Target)
	}
	answered := false
	for key := range kept.sets {
		if key.name == name && (key.kind == q.Qtype || q.Qtype == dns.TypeANY) {
			if err := c.set(key); err != nil {
				return err
			}
			answered, answer.Rcode = true, dns.RcodeSuccess
		}
	}
	if q.Qtype == dns.TypeRRSIG { // which nothing signs
		c.unsigned = true
	} else if !answered && !unfinished {
		if err := c.denial(setKey{name, q.Qtype}, &answer.Rcode); err != nil {
			return err
		}
	}
	answer.AuthenticatedData = !c.unsigned
	for _, rr := range slices.Concat(answer.Answer, answer.Ns) {
		rr.Header().Ttl = min(rr.Header().Ttl, c.ttl)
	}
	return nil
}

// check is the validation of one answer.
type check struct {
	*Validator
	*reply
	ctx      context.Context
	unsigned bool // some part of it provably is
}

// alias checks a CNAME record, or the DNAME record that it was made from.
func (c *check) alias(name records.Name, alias *dns.CNAME) error {
	// One above the name's anchor would need no signature, and so proves nothing.
	for above, top := name.Parent(), c.anchorOf(name); top != "" && len(above) >= len(top); above = above.Parent() {
		key := setKey{above, dns.TypeDNAME}
		if set := c.sets[key]; len(set) > 0 && name[:len(name)-len(above)]+nameOf(set[0].(*dns.DNAME).Target) == nameOf(alias.Target) {
			return c.set(key)
		}
	}
	return c.set(setKey{name, dns.TypeCNAME})
}

func (c *check) set(key setKey) error {
	return c.inZone(key, c.signatures[key], fmt.Errorf("%s has no signature", key), func(z zone) error {
		source, err := c.verify(z, key)
		if err != nil || source == key.name {
			return err
		}
		optOut, err := c.expanded(z, key.name, source)
		c.unsigned = c.unsigned || optOut
		return err
	})
}

func (c *check) denial(key setKey, code *int) error {
	var signatures []*dns.RRSIG
	for _, link := range c.denials {
		signatures = append(signatures, c.signatures[link]...)
	}
	return c.inZone(key, signatures, fmt.Errorf("the denial of %s has no signature", key), func(z zone) error {
		why, err := c.deny(z, key)
		switch {
		case err != nil:
			return err
		case why == optedOut:
			c.unsigned = true
		case why == noName:
			*code = dns.RcodeNameError
		default:
			*code = dns.RcodeSuccess
		}
		return nil
	})
}

// inZone tries a proof in each zone that some signatures name. If there is none, it returns
// missing, unless the records belong to a zone that is provably unsigned.
func (c *check) inZone(key setKey, signatures []*dns.RRSIG, missing error, prove func(zone) error) error {
	holder := key.name
	if key.kind == dns.TypeDS && holder != records.Root {
		holder = holder.Parent()
	}
	top := c.anchorOf(holder)
	if top == "" {
		c.unsigned = true
		return nil
	}
	var failure error
	tried := map[records.Name]bool{}
	for _, signature := range signatures {
		signer := nameOf(signature.SignerName)
		if tried[signer] || !holder.In(signer) || !signer.In(top) {
			continue
		}
		tried[signer] = true
		z, err := c.zoneOf(c.ctx, signer)
		if err == nil && !z.signed() {
			break
		}
		if err == nil && z.name != signer {
			err = fmt.Errorf("%s is signed by %s, which is no zone", key, signer)
		} else if err == nil {
			err = prove(z)
		}
		if failure = err; err == nil || errors.Is(err, errWork) {
			return err
		}
	}
	z, err := c.zoneOf(c.ctx, holder)
	switch {
	case err == nil && !z.signed():
		c.unsigned = true
		return nil
	case failure != nil:
		return failure
	case err != nil:
		return fmt.Errorf("%w, and %w", missing, err)
	}
	return missing
}
