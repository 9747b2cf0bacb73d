package nrls

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/nira/nira/nrls/internal/validator"
)

// This file is resolution through the hierarchy: RFC 1034, section 5.3.3.

const (
	// One lookup may take so many queries, aliases and servers' own names included.
	maxQueries = 32
	// resolveTime bounds them all.
	resolveTime = 10 * time.Second
	// Of a delegation with no glue, so many servers are looked up.
	maxGlueless = 3
)

var errNoServer = errors.New("no server is known for it; add root hints")

// resolution is one lookup that is under way.
type resolution struct {
	*Client
	queries int
}

func (c *Client) resolve(ctx context.Context, q dns.Question) (*dns.Msg, error) {
	ctx, cancel := context.WithTimeout(ctx, resolveTime)
	defer cancel()
	v := c.validation()
	if d := c.closest(q.Name); v != nil && d != nil {
		go v.Prepare(ctx, q.Name, d.zone)
	}
	return (&resolution{Client: c}).follow(ctx, q, v)
}

// follow resolves a name, and the names that it is an alias of. The validator may be nil.
func (r *resolution) follow(ctx context.Context, q dns.Question, v *validator.Validator) (result *dns.Msg, err error) {
	for q.Name != "" {
		var answer *dns.Msg
		var next string
		err := r.descend(ctx, q, func(reply *dns.Msg, zone string) (err error) {
			answer = reply
			next, err = take(ctx, v, reply, zone, q)
			return err
		})
		if errors.Is(err, errNoServer) && result != nil { // the asker may know more
			result.AuthenticatedData = false
			break
		} else if err != nil {
			return nil, err
		}
		if result != nil {
			answer.Answer = append(result.Answer, answer.Answer...)
			answer.AuthenticatedData = answer.AuthenticatedData && result.AuthenticatedData
		}
		q.Name, result = next, answer
	}
	return result, nil
}

// trim leaves in an answer only what a zone's server may say about the question. It
// returns the name at which a chain of aliases leaves what the server knows, if it does.
func trim(answer *dns.Msg, zone string, q dns.Question) (next string) {
	rest, name := answer.Answer, q.Name
	answer.Answer, answer.Extra = nil, nil
	answer.Ns = slices.DeleteFunc(answer.Ns, func(rr dns.RR) bool {
		return rr.Header().Rrtype != dns.TypeSOA || !dns.IsSubDomain(zone, rr.Header().Name)
	})
	for dns.IsSubDomain(zone, name) {
		if set := owned(rest, name, q.Qtype); len(set) > 0 {
			answer.Answer = append(answer.Answer, set...)
			return ""
		}
		aliases := owned(rest, name, dns.TypeCNAME)
		if len(aliases) == 0 || slices.Contains(answer.Answer, aliases[0]) {
			if len(aliases) > 0 || name == q.Name || len(answer.Ns) > 0 || answer.Rcode != dns.RcodeSuccess {
				return ""
			}
			break
		}
		answer.Answer, name = append(answer.Answer, aliases[0]), dns.CanonicalName(aliases[0].(*dns.CNAME).Target)
	}
	return name
}

func owned(records []dns.RR, name string, kind uint16) (set []dns.RR) {
	for _, rr := range records {
		if h := rr.Header(); (h.Rrtype == kind || kind == dns.TypeANY) && strings.EqualFold(h.Name, name) {
			set = append(set, rr)
		}
	}
	return set
}

// descend follows referrals to a server that has a name, and whose reply is taken.
func (r *resolution) descend(ctx context.Context, q dns.Question, take judge) error {
	holder := q.Name
	if q.Qtype == dns.TypeDS { // it is in the parent's zone
		holder = parentOf(q.Name)
	}
	var refusal error
	for d := r.closest(holder); d != nil; d = r.closest(parentOf(d.zone)) {
		err := r.visit(ctx, d, holder, q, take)
		if err == nil {
			return nil
		}
		// Nothing signs a referral, so one in the cache may have been the lie.
		if refusal = cmp.Or(refusal, err); !isBogus(err) || d.expiry.IsZero() {
			break
		}
	}
	return cmp.Or(refusal, errNoServer)
}

func parentOf(name string) string {
	start, _ := dns.NextLabel(name, 0)
	return dns.Fqdn(name[start:])
}

// visit asks a zone's servers. One whose reply is refused, or who refers us to
// servers whose replies are, gives way to the others.
func (r *resolution) visit(ctx context.Context, d *delegation, holder string, q dns.Question, take judge) (refusal error) {
	for len(d.servers) > 0 {
		if r.queries++; r.queries > maxQueries {
			return cmp.Or(refusal, fmt.Errorf("it takes more than %d queries; check its aliases and delegations for a loop", maxQueries))
		}
		reply, err := r.ask(ctx, d, q)
		if err != nil {
			// While a parent is silent, what it last said still serves.
			if stale := r.delegated(holder, maxStale); stale != nil && len(stale.zone) > len(d.zone) {
				d = stale
				continue
			}
			return cmp.Or(refusal, err)
		}
		if child := referral(d.zone, holder, reply.Msg); child != "" {
			var below *delegation
			if below, err = r.adopt(ctx, d, child, reply.Msg); err == nil {
				err = r.visit(ctx, below, holder, q, take)
			}
		} else if reason := take(reply.Msg, d.zone); reason != nil {
			if err = (&bogus{reply.server, reason}); r.Refused != nil {
				r.Refused(err)
			}
		}
		if !isBogus(err) {
			return err
		}
		refusal, d = cmp.Or(refusal, err), d.without(reply.server)
	}
	return refusal
}

// referral returns the zone that a reply sends us on to, if that is closer to the name.
func referral(from, name string, reply *dns.Msg) string {
	if reply.Authoritative || len(reply.Answer) > 0 || reply.Rcode != dns.RcodeSuccess || len(reply.Ns) == 0 || reply.RecursionAvailable && reply.RecursionDesired {
		return ""
	}
	h := reply.Ns[0].Header()
	if child := dns.CanonicalName(h.Name); h.Rrtype == dns.TypeNS && child != from && dns.IsSubDomain(from, child) && dns.IsSubDomain(child, name) {
		return child
	}
	return ""
}

// adopt takes a referral, and caches it.
func (r *resolution) adopt(ctx context.Context, parent *delegation, zone string, reply *dns.Msg) (*delegation, error) {
	names := owned(reply.Ns, zone, dns.TypeNS)
	glue := slices.DeleteFunc(reply.Extra, func(rr dns.RR) bool {
		return rr.Header().Rrtype == dns.TypeOPT || !dns.IsSubDomain(parent.zone, rr.Header().Name)
	})
	hosts, err := serversOf(names, glue), error(nil)
	for i := 0; len(hosts) == 0 && i < min(len(names), maxGlueless); i++ {
		glue, err = r.findGlue(ctx, names[i].(*dns.NS).Ns)
		hosts = serversOf(names, glue)
	}
	d, ttl := &delegation{zone: zone}, maxTTL
	for _, rr := range slices.Concat(names, glue) {
		ttl = min(ttl, time.Duration(rr.Header().Ttl)*time.Second)
	}
	for _, h := range hosts {
		// A server elsewhere may not point us at this machine, or at its links.
		if parent.local() || !slices.ContainsFunc(h.Addresses, func(a netip.Addr) bool { return !a.IsGlobalUnicast() }) {
			d.servers = append(d.servers, nameServer{h, r.delegatedPort()})
		}
	}
	if d.expiry = time.Now().Add(ttl); len(d.servers) == 0 {
		return nil, errors.Join(fmt.Errorf("the servers of %s have no address; check its delegation", zone), err)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	put(&r.delegations, zone, d)
	return d, nil
}

func (r *resolution) findGlue(ctx context.Context, name string) (glue []dns.RR, err error) {
	for _, q := range []dns.Question{question(name, dns.TypeAAAA), question(label+name, dns.TypeSVCB), question(name, dns.TypeA)} {
		answer, err := r.follow(ctx, q, nil) // the keys may be behind this very server, and its answers are checked
		if err != nil {
			return glue, err
		}
		glue = append(glue, answer.Answer...)
	}
	return glue, nil
}
