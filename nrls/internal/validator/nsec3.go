package validator

import (
	"fmt"
	"strings"

	"github.com/miekg/dns"

	"github.com/nira/nira/nrls/internal/records"
)

const (
	// maxIterations bounds the work of a hash. RFC 9276 asks zones for none.
	maxIterations = 150
	optOutFlag    = 1
)

// nsec3Proof has records that all hash alike, so a name is hashed once for all.
type nsec3Proof struct {
	zone  records.Name
	spans []*dns.NSEC3
}

func (p *nsec3Proof) add(rr *dns.NSEC3) error {
	switch {
	case rr.Iterations > maxIterations:
		return fmt.Errorf("%s hashes its names %d times; the limit is %d", p.zone, rr.Iterations, maxIterations)
	case rr.Hash != dns.SHA1 || rr.Flags > optOutFlag || ownerOf(rr).Parent() != p.zone:
		return fmt.Errorf("%s has an NSEC3 record of an unknown kind", p.zone)
	case len(p.spans) > 0 && (rr.Iterations != p.spans[0].Iterations || rr.Salt != p.spans[0].Salt):
		return fmt.Errorf("the NSEC3 records of %s hash in different ways", p.zone)
	}
	p.spans = append(p.spans, rr)
	return nil
}

// find returns the first record whose two hashes stand in some relation to a name's.
func (p nsec3Proof) find(name records.Name, related func(owner, hash, next string) bool) *dns.NSEC3 {
	hash := dns.HashName(name.String(), dns.SHA1, p.spans[0].Iterations, p.spans[0].Salt)
	for _, rr := range p.spans {
		if owner, _, _ := strings.Cut(rr.Hdr.Name, "."); hash != "" && related(strings.ToUpper(owner), hash, strings.ToUpper(rr.NextDomain)) {
			return rr
		}
	}
	return nil
}

func (p nsec3Proof) match(name records.Name) (types, bool) {
	if rr := p.find(name, func(owner, hash, _ string) bool { return owner == hash }); rr != nil {
		return rr.TypeBitMap, true
	}
	return nil, false
}

// cover does without the library's Cover, by which a record covers its own name.
func (p nsec3Proof) cover(name records.Name) (optOut, ok bool) {
	rr := p.find(name, func(owner, hash, next string) bool {
		if owner < next {
			return owner < hash && hash < next
		}
		return owner < hash || hash < next
	})
	return rr != nil && rr.Flags == optOutFlag, rr != nil
}

func (p nsec3Proof) encloser(name records.Name) (records.Name, bool) {
	for above := name.Parent(); len(above) >= len(p.zone); above = above.Parent() {
		if present, exists := p.match(above); exists {
			return above, !present.final() && !present.has(dns.TypeNXNAME)
		}
	}
	return "", false
}
