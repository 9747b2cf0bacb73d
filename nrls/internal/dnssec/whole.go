package dnssec

import (
	"iter"
	"slices"

	"github.com/miekg/dns"

	"github.com/nira/nira/nrls/internal/records"
)

// This file signs all of a zone, for a server that copies it and has no key.

// maxCopyLife bounds how long the signatures of a copy outlast others, in seconds.
const maxCopyLife = 30 * 24 * 3600

// Whole yields a zone with its keys, its signatures and a chain of NSEC records. Like all,
// which it reorders, it lacks the SOA record. The signatures last until a copy would expire.
func (s *Signer) Whole(soa records.Record, all []records.Owned) iter.Seq[records.Owned] {
	lasting := *s
	lasting.extra = min(soa.Field(records.Expire), maxCopyLife)
	names := Names{Origin: s.origin, TTL: min(soa.TTL(), soa.Field(records.Minimum))}
	chain, glue := names.order(all)
	return func(yield func(records.Owned) bool) {
		for i, at := range chain {
			if at.Name == s.origin {
				at.List = at.List.Without(at.List.Set(dns.TypeDNSKEY)).With(soa)
				for key := range s.DNSKEY.All {
					at.List = at.List.With(key)
				}
			}
			cut := names.cut(at.Name, at.List)
			for rest := at.List.With(names.nsec(at.Name, at.List, chain[(i+1)%len(chain)].Name).List.First()); rest != ""; {
				kind := rest.First().Type()
				set := records.Owned{Name: at.Name, List: rest.Set(kind)}
				if rest = rest[len(set.List):]; kind != dns.TypeSOA && !yield(set) {
					return
				} else if cut && kind != dns.TypeDS && kind != dns.TypeNSEC { // it is the child's
					continue
				} else if !yield(records.Owned{Name: at.Name, List: records.List(lasting.Sign(set, false, nil))}) {
					return
				}
			}
		}
		slices.Values(glue)(yield)
	}
}

// order returns the names that the zone speaks for, in canonical order, and those below its delegations.
func (n Names) order(all []records.Owned) (chain, glue []records.Owned) {
	slices.SortFunc(all, func(a, b records.Owned) int { return a.Name.Compare(b.Name) })
	chain = all[:0]
	var leaf records.Name
	for _, at := range all {
		switch at.List = at.List.Keep(func(r records.Record) bool { return !Own(r.Type()) }); {
		case leaf != "" && at.Name.In(leaf):
			glue = append(glue, at)
		case at.List != "" || at.Name == n.Origin:
			if chain = append(chain, at); n.leaf(at.Name, at.List) {
				leaf = at.Name
			}
		}
	}
	return chain, glue
}
