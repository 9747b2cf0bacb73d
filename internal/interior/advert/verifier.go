package advert

import (
	"fmt"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/recent"
	"github.com/nira/nira/internal/trust"
)

// keptCertificates are remembered as genuine, which spares their signatures.
const keptCertificates = 8192

// Authority issues certificates to so many routers, each of which has a buffer of so many bytes.
type Authority struct {
	Roots           *trust.Roots
	Routers, Buffer int
}

// Origin names a router so that no authority can take a buffer that is another's. Both names are folded.
type Origin struct{ Root, Router addressing.Domain }

// Identity is a genuine certificate.
type Identity struct {
	*trust.Certificate
	Origin Origin
	// Rank is the place of its authority in the list.
	Rank      int
	Authority Authority
}

// Current refuses a certificate that has run out.
func (id *Identity) Current(now time.Time) error {
	if now.After(id.Expires) {
		return trust.Expired.Because("the certificate of %s expired on %s; issue another, or correct the clock", id.Name, id.Expires.Format(time.DateOnly))
	}
	return nil
}

// Verifier knows one domain's authorities. It is safe for concurrent use.
type Verifier struct {
	domain      addressing.Domain
	authorities []Authority
	known       *recent.Map[string, *Identity]
}

// NewVerifier takes the authorities in order of rank.
func NewVerifier(domain addressing.Domain, authorities []Authority) *Verifier {
	return &Verifier{domain, authorities, recent.New[string, *Identity](keptCertificates)}
}

// Identify checks a certificate, but for its time.
func (v *Verifier) Identify(der []byte) (*Identity, error) {
	if id, known := v.known.Get(string(der)); known {
		return id, nil
	}
	var err error = trust.UnknownRoot
	for rank := 0; rank < len(v.authorities) && trust.FaultOf(err) == trust.UnknownRoot; rank++ {
		var c *trust.Certificate
		if c, err = v.authorities[rank].Roots.Member(v.domain, der); err == nil {
			id := &Identity{c, Origin{c.Root.Fold(), c.Name.Fold()}, rank, v.authorities[rank]}
			v.known.Put(string(der), id)
			return id, nil
		}
	}
	return nil, err
}

// Genuine checks that the holder of a certificate signed an advert.
func (v *Verifier) Genuine(a *Advert, id *Identity) error {
	if !a.SignedBy(id.Key) {
		return trust.Forged.Because("the signature of the %s is not that of %s", a.Kind, id.Name)
	}
	return nil
}

// Open decodes an advert of one kind, and checks all but its certificate's time.
func (v *Verifier) Open(kind Kind, data []byte) (*Advert, *Identity, error) {
	a, err := Decode(data)
	if err != nil {
		return nil, nil, trust.Unsigned.Because("reading the %s: %v", kind, err)
	} else if a.Kind != kind {
		return nil, nil, fmt.Errorf("this is a signed %s; give a %s", a.Kind, kind)
	}
	id, err := v.Identify(a.Certificate)
	if err != nil {
		return nil, nil, err
	} else if err := a.AllowedBy(id.Certificate); err != nil {
		return nil, nil, err
	}
	return a, id, v.Genuine(a, id)
}
