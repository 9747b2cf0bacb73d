package validator

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/miekg/dns"

	"github.com/nira/nira/nrls/internal/records"
)

// absence is why a set is not there.
type absence int

const (
	noType absence = iota
	noName
	unsignedCut // a delegation has no DS
	optedOut    // the name may be in an unsigned zone (RFC 5155, section 6)
)

// proof is the verified NSEC or NSEC3 records of one zone.
type proof interface {
	// match returns the types of a name that exists.
	match(records.Name) (types, bool)
	// cover reports whether neither a name exists, nor any below it.
	cover(records.Name) (optOut, ok bool)
	// encloser returns the closest name above an absent one that exists, if the zone speaks for those below it.
	encloser(records.Name) (records.Name, bool)
}

type types []uint16

func (t types) has(kind uint16) bool { return slices.Contains(t, kind) }

func (t types) delegated() bool { return t.has(dns.TypeNS) && !t.has(dns.TypeSOA) }

// final reports whether the names below are not this zone's to deny (RFC 6840, section 4.1).
func (t types) final() bool { return t.delegated() || t.has(dns.TypeDNAME) }

// lack says why a name that has these types has no set of a type.
func (t types) lack(kind uint16) (absence, bool) {
	switch {
	case t.has(dns.TypeNXNAME): // RFC 9824
		return noName, true
	case t.has(kind) || t.has(dns.TypeCNAME):
		return 0, false
	case t.delegated():
		return unsignedCut, kind == dns.TypeDS
	case kind == dns.TypeANY:
		return noType, !slices.ContainsFunc(t, func(kind uint16) bool { return kind != dns.TypeNSEC && kind != dns.TypeRRSIG })
	}
	return noType, true
}

// proof also returns why the first record that it left out is no good.
func (r *reply) proof(z zone) (_ proof, flaw error) {
	var plain nsecProof
	hashed := nsec3Proof{zone: z.name}
	for _, key := range r.denials {
		if !key.name.In(z.name) {
			continue
		}
		err := r.verifyExact(z, key)
		if nsec, ok := r.sets[key][0].(*dns.NSEC); ok && err == nil {
			plain = append(plain, span{key.name, nameOf(nsec.NextDomain), nsec.TypeBitMap})
		} else if err == nil {
			err = hashed.add(r.sets[key][0].(*dns.NSEC3))
		}
		flaw = cmp.Or(flaw, err)
	}
	if len(hashed.spans) > 0 {
		return hashed, flaw
	}
	return plain, flaw
}

// deny checks that a zone lacks a set.
func (r *reply) deny(z zone, key setKey) (absence, error) {
	p, flaw := r.proof(z)
	if why, proved := absent(p, key); proved {
		return why, nil
	}
	return 0, cmp.Or(flaw, fmt.Errorf("nothing proves that there is no %s", key))
}

func absent(p proof, key setKey) (why absence, proved bool) {
	if present, exists := p.match(key.name); exists {
		return present.lack(key.kind)
	}
	above, found := p.encloser(key.name)
	if !found {
		return 0, false
	} else if optOut, covered := p.cover(key.name.Towards(above)); !covered || optOut {
		return optedOut, covered
	} else if present, exists := p.match(wildcard(above)); exists {
		why, proved = present.lack(key.kind)
		return why, proved && why != unsignedCut
	}
	_, covered := p.cover(wildcard(above))
	return noName, covered
}

// expanded checks that a zone has nothing closer to a name than the wildcard that answered for it.
func (r *reply) expanded(z zone, name, source records.Name) (optOut bool, err error) {
	p, flaw := r.proof(z)
	if optOut, covered := p.cover(name.Towards(source.Parent())); covered {
		return optOut, nil
	}
	return false, cmp.Or(flaw, fmt.Errorf("nothing proves that %s may answer for %s", source, name))
}
