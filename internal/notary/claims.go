// Package notary puts signatures on TIPP. A Notary signs what a domain sends, and a Checker
// removes from what it receives whatever is forged, revoked, expired or replayed. TIPP's state
// machines lie between the two, and only carry the proofs.
package notary

import (
	"crypto/sha256"
	"fmt"
	"slices"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/trust"
	"github.com/nira/nira/tipp"
)

// This file is what each statement must claim, for the signer and the checker alike.

// digest covers a chain down to the domain at an index, with the cost and tags of each link.
// That domain's own tags and risk are its own to add. MTU and draining are left out: they change too
// often, and probes cover them.
func digest(c tipp.Chain, last int, withItsTags bool) [sha256.Size]byte {
	text := append(make([]byte, 0, 256), c.Peer.Fold()...)
	for i, hop := range c.Hops[:last+1] {
		text = fmt.Appendf(text, "\n%s %d %q", c.Path[i].Fold(), hop.Cost, hop.LinkTags)
		if i < last || withItsTags {
			text = fmt.Appendf(text, " %q", hop.Tags)
			if hop.Risk != 0 { // so a grant from a border that knows of no risks still holds
				text = fmt.Appendf(text, " %d", hop.Risk)
			}
		}
	}
	return sha256.Sum256(text)
}

// Grant is that to the domain at an index, or past the last to its LAN. It lacks its prefixes.
func Grant(c tipp.Chain, to int) trust.Claim {
	if to == len(c.Path) {
		return trust.Claim{Kind: trust.Grant, Issuer: c.Path[to-1], Digest: digest(c, to-1, true)}
	}
	return trust.Claim{Kind: trust.Grant, Issuer: c.Path[to-1], Subject: c.Path[to], Digest: digest(c, to, false)}
}

func peering(issuer, with addressing.Domain) trust.Claim {
	return trust.Claim{Kind: trust.Peering, Issuer: issuer, Subject: with}
}

// transit is the offer of the domain at an index to the next.
func transit(c tipp.Chain, at int) trust.Claim {
	claim := Grant(c, at+1)
	claim.Kind, claim.Prefix = trust.Transit, c.Prefix
	return claim
}

// throughTo returns the far chain of an offer, and on to the neighbour that it is made to.
func throughTo(t tipp.Transit) tipp.Chain {
	c := t.Far
	c.Path, c.Hops = append(slices.Clip(c.Path), tipp.Links(t.Near.Segment)[0].To), append(slices.Clip(c.Hops), t.Near.Hops[len(t.Near.Hops)-1])
	return c
}

func record(r tipp.Record) trust.Claim {
	return trust.Claim{Kind: trust.Link, Issuer: r.From, Subject: r.To, Up: r.Up, Digest: sha256.Sum256(fmt.Append(nil, r.Forward, r.Back))}
}

func session(from addressing.Domain, binding [sha256.Size]byte) trust.Claim {
	return trust.Claim{Kind: trust.Session, Issuer: from, Digest: sha256.Sum256(binding[:])}
}

// match compares a statement with what it must claim. Times, and a grant's prefixes, are apart.
func match(s trust.Statement, want trust.Claim) error {
	switch {
	case s.Kind != want.Kind || !s.Issuer.Is(want.Issuer) || !s.Subject.Is(want.Subject):
		return trust.Forged.Because("in place of the word of %s, the statement says that %s", want.Issuer, s.Claim)
	case s.Digest != want.Digest || s.Up != want.Up || s.Kind == trust.Transit && s.Prefix != want.Prefix:
		return trust.Forged.Because("it differs from what %s signed", want.Issuer)
	}
	return nil
}

func folded(l tipp.Link) tipp.Link { return tipp.Link{From: l.From.Fold(), To: l.To.Fold()} }
