package sim

import (
	"context"
	"crypto/ed25519"
	"crypto/sha256"
	"log/slog"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/notary"
	"github.com/nira/nira/internal/trust"
	"github.com/nira/nira/tipp"
)

// MaxSigned is the most domains that sign in a simulation. A thousand take 20 s, against 1 s without.
const MaxSigned = 200

// signing is a domain's notary and checker. Their clock stands still, so nothing expires.
type signing struct {
	notary  *notary.Notary
	checker *notary.Checker
}

// Sign gives each domain a certificate, under which it signs and checks as a border does. It
// must come before any link is up. Signatures take no virtual time.
func (n *Network) Sign() error {
	start := time.Now()
	now, expires := func() time.Time { return start }, start.AddDate(1, 0, 0)
	keyOf := func(name addressing.Domain) ed25519.PrivateKey {
		seed := sha256.Sum256([]byte(name))
		return ed25519.NewKeyFromSeed(seed[:])
	}
	root, err := trust.NewAuthority("simulated", keyOf(""), addressing.Global(), expires)
	if err != nil {
		return err
	}
	roots, _ := (*trust.Roots)(nil).With(root.Certificate) // the first cannot clash
	for i, d := range n.Graph.Domains {
		key, id := keyOf(d.Name), notary.Identity{Domain: d.Name, Lifetime: time.Hour, Certified: map[addressing.Domain]bool{}}
		certificate, err := root.Issue(d.Name, keys.PublicOf(key), d.Prefix, expires)
		if err != nil {
			return err
		}
		for _, peer := range d.Peers {
			id.Certified[n.Graph.Domains[peer].Name.Fold()] = true
		}
		// With no storage, neither can fail.
		s := &signing{}
		s.notary, _ = notary.New(now, nil)
		s.checker, _ = notary.NewChecker(now, nil, slog.New(slog.DiscardHandler))
		id.Signer, _ = trust.NewSigner(certificate, key)
		s.notary.Become(id)
		s.checker.SetRoots(roots)
		n.domains[i].signing = s
	}
	return nil
}

// signedEnd is one session's.
type signedEnd struct {
	outbox    *notary.Outbox
	inspector *notary.Inspector
}

// open starts a session's signing and checking, if the network has any.
func (n *Network) open(e *end) {
	d, from := e.domain, e.other().domain.name
	if d.signing == nil {
		return
	} else if e.signed != nil {
		e.signed.inspector.Close()
	}
	status, _ := d.speaker.Neighbour(from)
	e.signed = &signedEnd{
		d.signing.notary.Outbox(from, [sha256.Size]byte{}, func(m func() tipp.Message) { n.send(e.other(), m(), e.session) }),
		d.signing.checker.Open(context.Background(), notary.Sender{
			Name: from, To: d.name, Role: status.Relationship, Certified: true, Deliver: func(m tipp.Message) { n.receive(e, m) },
		}),
	}
}

// Verified reports whether a chain that a domain holds is proved from its root.
func (n *Network) Verified(domain int, c tipp.Chain) bool {
	s := n.domains[domain].signing
	if s == nil {
		return false
	}
	_, err := s.checker.Verify(notary.Segment{Chain: s.notary.Verifiable(c, n.Graph.Domains[domain].SlotBits)})
	return err == nil
}

// Rejected counts the statements that domains have not believed.
func (n *Network) Rejected() (count uint64) {
	for _, d := range n.domains {
		if d.signing != nil {
			for _, r := range d.signing.checker.Status().Rejected {
				count += r.Count
			}
		}
	}
	return count
}
