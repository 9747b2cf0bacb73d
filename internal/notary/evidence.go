package notary

import (
	"net/netip"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/deadline"
	"github.com/nira/nira/internal/trust"
	"github.com/nira/nira/tipp"
)

// This file checks one proof. The cheap checks come first: that it fits its message, and then
// its times. Signatures come last.

// MaxSkew is how far two clocks may differ before that is a fault.
const MaxSkew = 5 * time.Minute

// evidence is statements that fit their message, or the reason that they do not.
type evidence struct {
	statements []trust.Statement
	err        error
	// core is the prefix that the first statement's certificate must have.
	core netip.Prefix
	read int
	// signer is the last certificate that examine has found good.
	signer *trust.Certificate
}

func split(proof tipp.Proof) *evidence {
	statements, err := trust.Split(string(proof))
	return &evidence{statements: statements, err: err}
}

// next reads one more statement.
func (e *evidence) next(want trust.Claim) (s trust.Statement) {
	if e.err == nil && e.read == len(e.statements) {
		e.err = trust.Unsigned.Because("%s has not signed it", want.Issuer)
	} else if e.err == nil {
		s, e.read = e.statements[e.read], e.read+1
		e.err = match(s, want)
	}
	return s
}

func (e *evidence) require(holds bool, format string, args ...any) {
	if e.err == nil && !holds {
		e.err = trust.Forged.Because(format, args...)
	}
}

func (e *evidence) end() *evidence {
	e.require(e.read == len(e.statements), "it has statements that prove nothing")
	return e
}

// descend reads a chain's statements from its root to the domain at an index, or past the last to its LAN.
func descend(c tipp.Chain, last int) *evidence {
	e, held := split(c.Proof), netip.Prefix{}
	if c.Peering() {
		e.next(peering(c.Peer, c.Path[0]))
		e.next(peering(c.Path[0], c.Peer))
		held = addressing.PeeringHalf(c.Path[0], c.Peer)
	}
	for i := 1; i <= last && e.err == nil; i++ {
		s := e.next(Grant(c, i))
		if !held.IsValid() {
			held, e.core = s.Parent, s.Parent
		}
		e.require(s.Parent == held && held.IsValid() && addressing.Covers(held, s.Prefix), "%s gives %s, but holds %s", s.Issuer, s.Prefix, held)
		held = s.Prefix
	}
	e.require(held == c.Prefix, "the grants lead to %s", held)
	return e
}

func ofOffered(c tipp.Chain) *evidence { return descend(c, len(c.Path)-1).end() }

func ofLAN(c tipp.Chain) *evidence { return descend(c, len(c.Path)).end() }

// ofTransit reads a chain down to the domain that offers transit, its offer to the next, and
// the word of that one that the two are neighbours.
func ofTransit(c tipp.Chain, at int) *evidence {
	e := descend(c, at)
	e.next(transit(c, at))
	witness := peering(c.Path[at+1], c.Path[at])
	if e.read < len(e.statements) && e.statements[e.read].Kind == trust.Grant {
		witness.Kind, witness.Digest = trust.Grant, e.statements[e.read].Digest
	}
	e.next(witness)
	return e.end()
}

func ofOne(proof tipp.Proof, want trust.Claim) *evidence {
	e := split(proof)
	e.next(want)
	return e.end()
}

// examiner has what checking needs.
type examiner struct {
	roots *trust.Roots
	now   time.Time
	// tolerant goes on to the signatures of what has expired, since the caller may yet use it.
	tolerant bool
	// pay is called before each signature that must be checked.
	pay func()
}

// examine returns when evidence expires. Early, or Expired from a tolerant examiner, means
// that nothing else is wrong.
func (x examiner) examine(e *evidence) (until time.Time, err error) {
	if e.err != nil {
		return until, e.err
	}
	var untimely error
	expires := func(at time.Time, what string, of addressing.Domain) {
		if until = deadline.Earliest(until, at); !at.After(x.now) {
			untimely = trust.Expired.Because("the %s of %s expired at %s", what, of, at.UTC().Format(time.RFC3339))
		}
	}
	for _, s := range e.statements {
		if issued := time.Unix(s.Issued, 0); untimely == nil && issued.After(x.now.Add(MaxSkew)) {
			untimely = trust.Early.Because("the statement of %s is dated %s, which is still to come", s.Issuer, issued.UTC().Format(time.RFC3339))
		}
		if s.Kind != trust.Session {
			expires(time.Unix(s.Expires, 0), "statement", s.Issuer)
		}
	}
	if trust.FaultOf(untimely) == trust.Expired && !x.tolerant {
		return until, untimely
	}
	for i, s := range e.statements {
		if x.pay != nil && !x.roots.Knows(s) {
			x.pay()
		}
		certificate, err := x.roots.Verify(s)
		if err != nil {
			return until, err
		} else if i == 0 && e.core.IsValid() && certificate.Prefix != e.core {
			return until, trust.Forged.Because("the certificate of %s does not give it %s", s.Issuer, e.core)
		}
		e.signer = certificate
		expires(certificate.Expires, "certificate", s.Issuer)
	}
	return until, untimely
}
