package border

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/audit"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/internal/notary"
	"github.com/nira/nira/internal/store"
	"github.com/nira/nira/internal/transport"
	"github.com/nira/nira/internal/trust"
	"github.com/nira/nira/tipp"
)

// This file puts a notary on the way out of each session, and an inspector on the way in.

const (
	// The time is looked at so often. A timer would not notice a clock that jumps.
	watchEvery = time.Second
	// expiryNotice is how long before its end the border warns of its certificate.
	expiryNotice = 14 * 24 * time.Hour
	// newsFirst lets news go on, and the loop store its prefixes, before the ring takes the disk.
	newsFirst = 50 * time.Millisecond
)

var errHostRefused = errors.New("the border does not admit this host; its operator can add the key under access.hosts")

type trustSide struct {
	// saver has a database of its own, so that no write of the loop's waits for the ring's.
	saver   *store.Saver
	notary  *notary.Notary // belongs to the loop
	checker *notary.Checker
	ring    *audit.Ring
	tamper  notary.Tamper
}

func (r *router) openTrust(db *store.DB, tamper notary.Tamper) (err error) {
	t := &r.trust
	t.saver, t.tamper = store.NewSaver(db), tamper
	t.saver.Linger = newsFirst
	if t.notary, err = notary.New(tamper.Now, t.saver); err != nil {
		return err
	} else if t.checker, err = notary.NewChecker(tamper.Now, t.saver, r.log); err != nil {
		return err
	} else if t.ring, err = audit.Open(t.saver, r.config.Trust.Audit); err != nil {
		return err
	}
	t.checker.Accepted = t.ring.Add
	return nil
}

// adoptTrust follows the contracts, which say who is sure to sign.
func (r *router) adoptTrust(cfg *config.Border) {
	id := notary.Identity{Domain: cfg.Domain, Signer: cfg.Trust.Signer, Lifetime: cfg.Trust.Lifetime, Certified: map[addressing.Domain]bool{}}
	for name, n := range r.neighbours {
		if n.Relationship == tipp.Peer && n.pinned.IsZero() {
			id.Certified[name] = true
		}
	}
	if r.trust.notary.Become(id) {
		r.renew()
	}
	r.trust.ring.Resize(cfg.Trust.Audit)
	r.trust.checker.SetRoots(cfg.Trust.Roots)
	r.trust.checker.ReviewAll()
	for key, h := range r.hosts {
		if !cfg.Access.AdmitsHost(key, h.conn.Remote.Addr().Zone()) {
			go h.conn.Close(errHostRefused)
		}
	}
}

func (r *router) renew() {
	for _, n := range r.neighbours {
		if n.conn != nil {
			n.outbox.Renew()
		}
	}
	for _, h := range r.hosts {
		h.outbox.Renew()
	}
}

// watchTime renews our statements, and has others' judged again as they expire.
func (r *router) watchTime(ctx context.Context) error {
	t := &r.trust
	for last := time.Now(); loop.Sleep(ctx, watchEvery); {
		now := time.Now()
		if jump := now.Round(0).Sub(last.Round(0)) - now.Sub(last); jump.Abs() > notary.MaxSkew {
			t.checker.WarnFor("jump", fmt.Sprintf("the clock has jumped by %s; if it is wrong now, set it", jump.Round(time.Second)), time.Hour)
		}
		last = now
		if s := r.running.Load().Trust.Signer; s != nil && s.Expires.Before(t.tamper.Now().Add(expiryNotice)) {
			t.checker.Warn("certificate", fmt.Sprintf("this domain's certificate lasts only until %s; ask the root for another, or check the clock", s.Expires.Format(time.RFC3339)))
		}
		if t.checker.Review(); t.notary.Due() {
			r.loop.Post(func() {
				if t.notary.Tick() {
					r.renew()
				}
			})
		}
	}
	return nil
}

func (r *router) saveTrust(ctx context.Context) error {
	r.trust.saver.Run(ctx, r.noter("audit", "the audit ring is not stored; free some disk space"))
	return nil
}

func (r *router) outbox(to addressing.Domain, conn *transport.Conn) *notary.Outbox {
	send := conn.SendLater
	if intercept := r.trust.tamper.Intercept; intercept != nil {
		send = intercept(to, send)
	}
	return r.trust.notary.Outbox(to, conn.Binding(), send)
}

func (r *router) inspector(n *neighbour, conn *transport.Conn) *notary.Inspector {
	name := n.hello.To
	return r.trust.checker.Open(conn.Context(), notary.Sender{
		Name: name, To: r.domain, Role: n.is, Certified: n.pinned.IsZero(), Key: conn.Key, Binding: conn.Binding(), Budget: n.signatures,
		Admit: func(c *trust.Certificate) error {
			var root addressing.Domain
			if c != nil {
				root = c.Root
			}
			if !r.running.Load().Access.AdmitsNeighbour(name, conn.Key, root, n.is) {
				return fmt.Errorf("%s does not admit %s; see access.neighbours in its configuration", r.domain, name)
			}
			return nil
		},
		Deliver: func(m tipp.Message) { r.loop.Post(func() { r.receive(n, conn, m) }) },
		End:     conn.Close,
	})
}

// isOf reports whether a key is a neighbour's, so that what is said under it counts.
func (r *router) isOf(n *neighbour, key keys.Public) bool {
	return key == n.pinned || n.pinned.IsZero() && key == r.trust.checker.Proved(n.Name)
}

func (r *router) describeTrust(s *api.Status) {
	if s.Trust = r.trust.checker.Status(); r.config.Trust.Signer != nil {
		s.Trust.Serial, s.Trust.Expires = r.config.Trust.Signer.Serial, r.config.Trust.Signer.Expires
	}
}

// verifier returns what marks a status's addresses. That may take signatures, so it is not for the loop.
func (r *router) verifier() func(*api.Status) {
	chains, slotBits := r.speaker.Chains(), r.config.SlotBits
	return func(s *api.Status) {
		for i, c := range chains {
			_, err := r.trust.checker.Verify(notary.Segment{Chain: r.trust.notary.Verifiable(c, slotBits)})
			s.Addresses[i].SetVerified(err, r.trust.checker.Roots() != nil)
		}
	}
}
