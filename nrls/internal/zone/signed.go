package zone

import (
	"slices"

	"github.com/miekg/dns"

	"github.com/nira/nira/nrls/internal/dnssec"
	"github.com/nira/nira/nrls/internal/records"
)

// This file is what DNSSEC adds to an answer: RFC 4035, section 3.1. A wildcard's
// records are signed under the name that was asked for, and so need no proof.

// SetSigner has the zone signed from now on, or with nil no longer.
func (z *Zone) SetSigner(signer *dnssec.Signer) {
	z.mu.Lock()
	defer z.mu.Unlock()
	z.signer = signer
}

// Signer returns nil if the zone is not signed.
func (z *Zone) Signer() *dnssec.Signer {
	z.mu.RLock()
	defer z.mu.RUnlock()
	return z.signer
}

// blank is a place in an answer that waits for a set's signature.
type blank struct {
	set      records.Owned
	invented bool
	section  *[]records.Owned
	index    int
}

// Sign completes an answer, with no lock held, and reports whether it could. It asks
// afford before each new signature for a name that is not in the zone.
func (a *Answer) Sign(afford func() bool) bool {
	for _, b := range a.blanks {
		signature := a.signer.Sign(b.set, b.invented, afford)
		if signature == "" {
			return false
		}
		(*b.section)[b.index].List = records.List(signature)
	}
	return true
}

// add puts a set in a section, with its signature if the asker wants that.
func (a *Answer) add(section *[]records.Owned, set records.Owned, invented bool) {
	if *section = append(*section, set); a.signer != nil {
		a.addSignature(section, set, invented)
	}
}

func (a *Answer) addSignature(section *[]records.Owned, set records.Owned, invented bool) {
	a.blanks = append(a.blanks, blank{set, invented, section, len(*section)})
	*section = append(*section, records.Owned{Name: set.Name})
}

func (z *Zone) names() dnssec.Names {
	return dnssec.Names{Origin: z.Origin, TTL: z.negative.First().TTL(), Find: func(name records.Name) (records.List, bool) {
		n, exists := z.table.nodes[name]
		return n.List, exists
	}}
}

// signedSet returns the records of a type that a signed zone has at a name, where the
// signer's take the place of the list's. For signatures, it is the set to sign: one will do.
func (z *Zone) signedSet(name records.Name, list records.List, kind uint16) records.List {
	switch {
	case kind == dns.TypeDNSKEY && name == z.Origin:
		return z.signer.DNSKEY
	case kind == dns.TypeNSEC || kind == dns.TypeRRSIG:
		return z.names().At(name, list).List
	case kind == dns.TypeANY:
		for r := range list.All {
			if !dnssec.Own(r.Type()) {
				return list.Set(r.Type())
			}
		}
		return ""
	case dnssec.Own(kind):
		return ""
	}
	return list.Set(kind)
}

// proveCut adds a delegation's DS records, or the proof that it has none.
func (z *Zone) proveCut(at records.Owned, a *Answer) {
	if set := at.List.Set(dns.TypeDS); set != "" {
		a.add(&a.Authority, records.Owned{Name: at.Name, List: set}, false)
	} else {
		a.add(&a.Authority, z.names().At(at.Name, at.List), false)
	}
}

// proveDenial shows that a name lacks a type, or that neither it nor a wildcard exists.
// The search for it stopped at some records.
func (z *Zone) proveDenial(name records.Name, at records.Owned, a *Answer) {
	names := z.names()
	if a.Rcode != dns.RcodeNameError {
		a.add(&a.Authority, names.At(name, at.List), at.Name != name)
		return
	}
	a.add(&a.Authority, names.Around(name.Towards(at.Name)), true)
	if wildcard := names.Around("\x01*" + at.Name); !slices.Contains(a.Authority, wildcard) {
		a.add(&a.Authority, wildcard, false)
	}
}
