package zone

import (
	"slices"

	"github.com/miekg/dns"

	"github.com/nira/nira/nrls/internal/dnssec"
	"github.com/nira/nira/nrls/internal/records"
)

// This file is the algorithm of RFC 1034, section 4.3.2, with RFC 4592's wildcards
// and RFC 6672's DNAME.

const (
	maxAliases = 16
	// maxHints is the sets that an answer's additional section gets.
	maxHints = 64
	// segmentsLabel starts the name of a host's route segments.
	segmentsLabel = "\x05_nira"
)

// Answer is a reply, as sets of records. One that is used again allocates nothing.
type Answer struct {
	Rcode                         int
	Authoritative, Truncated      bool
	Answer, Authority, Additional []records.Owned
	// Source is the name that decided it: the one asked for, a wildcard's parent, a
	// delegation, a DNAME, or for a denial the zone.
	Source records.Name

	signer *dnssec.Signer // nil unless the answer is to be signed
	blanks []blank
}

// Reset makes an answer that has only a response code.
func (a *Answer) Reset(rcode int) {
	*a = Answer{Rcode: rcode, Answer: a.Answer[:0], Authority: a.Authority[:0], Additional: a.Additional[:0], blanks: a.blanks[:0]}
}

// Fill puts the answer in a reply to a question about a name.
func (a *Answer) Fill(reply *dns.Msg, asked records.Name) {
	convert := func(sets []records.Owned) (section []dns.RR) {
		for _, set := range sets {
			owner := reply.Question[0].Name // in the asker's letter case
			if set.Name != asked {
				owner = set.Name.String()
			}
			for r := range set.List.All {
				section = append(section, r.RR(owner))
			}
		}
		return section
	}
	reply.Rcode, reply.Authoritative, reply.Truncated = a.Rcode, a.Authoritative, a.Truncated
	reply.Answer, reply.Ns, reply.Extra = convert(a.Answer), convert(a.Authority), convert(a.Additional)
}

type outcome int

const (
	found outcome = iota
	absent
	delegated
	redirected // by a DNAME
)

// find walks down from the apex to a name. It returns the records at which it stopped,
// and their name, or for a wildcard its parent's.
func (t table) find(name records.Name, kind uint16) (outcome, records.Owned) {
	at := records.Owned{Name: t.origin, List: t.get(t.origin)}
	for len(at.Name) < len(name) {
		if at.List.Set(dns.TypeDNAME) != "" {
			return redirected, at
		}
		child := name.Towards(at.Name)
		n, exists := t.nodes[child]
		if !exists {
			if n, exists = t.below("\x01*", at.Name); !exists {
				return absent, at
			}
			return found, records.Owned{Name: at.Name, List: n.List}
		}
		// A DS record is the parent's.
		if at = (records.Owned{Name: child, List: n.List}); n.List.Set(dns.TypeNS) != "" && (kind != dns.TypeDS || len(child) < len(name)) {
			return delegated, at
		}
	}
	return found, at
}

func (t table) below(label string, parent records.Name) (node, bool) {
	name := append(append(make([]byte, 0, 2*records.MaxName), label...), parent...)
	n, exists := t.nodes[records.Name(name)]
	return n, exists
}

// Answer answers a question about a name in the zone, with DNSSEC's proofs if those
// are wanted and the zone is signed. The answer's Sign must follow.
func (z *Zone) Answer(name records.Name, kind uint16, proofs bool, a *Answer) {
	z.mu.RLock()
	defer z.mu.RUnlock()
	if a.Reset(dns.RcodeSuccess); z.negative == "" || z.expired.Load() {
		a.Rcode = dns.RcodeServerFailure
		return
	}
	if a.Authoritative = true; proofs || kind == dns.TypeRRSIG {
		a.signer = z.signer
	}
	for aliases := 0; name != "" && aliases < maxAliases && (aliases == 0 || name.In(z.Origin)); aliases++ {
		name = z.step(name, kind, a)
	}
}

// step adds what one name has to an answer, and returns the name that it is an alias of.
func (z *Zone) step(name records.Name, kind uint16, a *Answer) records.Name {
	outcome, at := z.table.find(name, kind)
	if len(a.Answer) == 0 {
		a.Source = at.Name
	}
	var set records.List
	switch {
	case z.signer != nil && outcome == found:
		set = z.signedSet(name, at.List, kind)
	case kind == dns.TypeANY && at.List != "": // any one set will do: RFC 8482
		set = at.List.Set(at.List.First().Type())
	default:
		set = at.List.Set(kind)
	}
	switch {
	case outcome == delegated:
		set, a.Authoritative = at.List.Set(dns.TypeNS), len(a.Answer) > 0
		if a.Authority = append(a.Authority, records.Owned{Name: at.Name, List: set}); a.signer != nil {
			z.proveCut(at, a)
		}
		z.addHints(set, a)
		return ""
	case outcome == redirected:
		return a.redirect(name, kind, records.Owned{Name: at.Name, List: at.List.Set(dns.TypeDNAME)})
	case outcome == absent:
		a.Rcode = dns.RcodeNameError
	case kind == dns.TypeRRSIG && a.signer != nil:
		a.addSignature(&a.Answer, records.Owned{Name: name, List: set}, at.Name != name)
		return ""
	case set != "":
		a.add(&a.Answer, records.Owned{Name: name, List: set}, at.Name != name)
		z.addHints(set, a)
		return ""
	case at.List.Set(dns.TypeCNAME) != "" && kind != dns.TypeRRSIG && kind != dns.TypeNSEC:
		alias := records.Owned{Name: name, List: at.List.Set(dns.TypeCNAME)}
		if at.Name != name {
			return a.wildAlias(alias)
		}
		return a.alias(alias)
	}
	if a.add(&a.Authority, records.Owned{Name: z.Origin, List: z.negative}, false); len(a.Answer) == 0 {
		a.Source = z.Origin
	}
	if a.signer != nil {
		z.proveDenial(name, at, a)
	}
	return ""
}

// alias returns its target, or "" if the answer has been here before.
func (a *Answer) alias(set records.Owned) records.Name {
	if slices.Contains(a.Answer, set) {
		return ""
	}
	a.add(&a.Answer, set, false)
	return set.List.First().Target()
}

// wildAlias ends a loop as Knot does, with the second use of a wildcard's record.
func (a *Answer) wildAlias(set records.Owned) records.Name {
	again := slices.ContainsFunc(a.Answer, func(used records.Owned) bool { return used.List == set.List })
	if a.add(&a.Answer, set, true); again {
		return ""
	}
	return set.List.First().Target()
}

func (a *Answer) redirect(name records.Name, kind uint16, dname records.Owned) records.Name {
	a.alias(dname)
	r := dname.List.First()
	target := name[:len(name)-len(dname.Name)] + r.Target()
	if len(target) > records.MaxName {
		a.Rcode = dns.RcodeYXDomain
		return ""
	}
	// It has no signature, since a validator makes it from the DNAME.
	alias := records.Owned{Name: name, List: records.List(records.New(dns.TypeCNAME, r.TTL(), string(target)))}
	if slices.Contains(a.Answer, alias) {
		return ""
	} else if a.Answer = append(a.Answer, alias); kind == dns.TypeCNAME {
		return ""
	}
	return target
}

// addHints adds the addresses of the hosts that a set names. A name server's route
// segments are glue too, since a client needs them to choose its way there.
func (z *Zone) addHints(set records.List, a *Answer) {
	kind := set.First().Type()
	if kind != dns.TypeNS && kind != dns.TypeMX && kind != dns.TypeSRV {
		return
	}
	add := func(name records.Name, list records.List) {
		if hint := (records.Owned{Name: name, List: list}); list != "" && len(a.Additional) < maxHints && !slices.Contains(a.Additional, hint) {
			a.Additional = append(a.Additional, hint)
		}
	}
	for r := range set.All {
		host := r.Target()
		if !host.In(z.Origin) {
			continue
		}
		outcome, at := z.table.find(host, dns.TypeAAAA)
		if outcome == delegated && kind == dns.TypeNS {
			at.List = z.table.get(host)
		} else if outcome != found {
			continue
		}
		add(host, at.List.Set(dns.TypeA))
		add(host, at.List.Set(dns.TypeAAAA))
		if segments, exists := z.table.below(segmentsLabel, host); exists && kind == dns.TypeNS {
			add(segments.Name, segments.List.Set(dns.TypeSVCB))
		}
	}
}
