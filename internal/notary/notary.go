package notary

import (
	"hash/fnv"
	"maps"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/recent"
	"github.com/nira/nira/internal/store"
	"github.com/nira/nira/internal/trust"
	"github.com/nira/nira/tipp"
)

const (
	// Statements are renewed so many times in their lifetime.
	renewals = 4
	// So many statements of ours are kept, to spare signing them again; and so many links' latest records.
	keptStatements, keptRecords = 32768, 8192

	serialBucket = "serial"
)

// Identity is how a domain signs.
type Identity struct {
	Domain addressing.Domain
	// Signer is nil for a domain with no certificate.
	Signer   *trust.Signer
	Lifetime time.Duration
	// Certified has the peers, folded, that are sure to sign. Until one has, its peering is not offered.
	Certified map[addressing.Domain]bool
}

// Notary signs for one domain. It belongs to one goroutine, but for what its outboxes hand over.
type Notary struct {
	now    func() time.Time
	saver  *store.Saver
	pen    atomic.Pointer[pen]
	serial int64
	own    map[tipp.Link]ownRecord
	latest *recent.Map[tipp.Link, passed]
}

type ownRecord struct {
	claim trust.Claim // without its times
	proof tipp.Proof
}

type passed struct {
	tipp.Record
	serial int64
}

// pen signs during one period. It is safe for concurrent use.
type pen struct {
	Identity
	issued time.Time
	signed *recent.Map[trust.Claim, tipp.Proof]
}

// New returns a notary that signs nothing until Become. The saver may be nil.
func New(now func() time.Time, saver *store.Saver) (n *Notary, err error) {
	n = &Notary{now: now, saver: saver, latest: recent.New[tipp.Link, passed](keptRecords)}
	if saver != nil {
		n.serial, _, err = store.Get[int64](saver.DB, serialBucket, "last")
	}
	n.pen.Store(&pen{})
	return n, err
}

// Become sets the identity, and reports whether every outbox must Renew.
func (n *Notary) Become(id Identity) bool {
	old, next := n.pen.Load(), &pen{Identity: id, issued: id.period(n.now())}
	same := old.signed != nil && old.issued.Equal(next.issued) && old.Lifetime == id.Lifetime && old.serial() == id.serial()
	if next.signed = old.signed; !same {
		next.signed, n.own = recent.New[trust.Claim, tipp.Proof](keptStatements), map[tipp.Link]ownRecord{}
	}
	n.pen.Store(next)
	return !same || !maps.Equal(old.Certified, id.Certified)
}

// Due reports whether a new period has begun. Any goroutine may call it.
func (n *Notary) Due() bool {
	p := n.pen.Load()
	return !p.period(n.now()).Equal(p.issued)
}

// Tick starts the period that is due, and reports whether every outbox must Renew.
func (n *Notary) Tick() bool { return n.Become(n.pen.Load().Identity) }

func (id Identity) serial() string {
	if id.Signer == nil {
		return ""
	}
	return id.Signer.Serial
}

// period returns the date of the statements that are made at a time. Within a period a claim
// gives the same statement, so a new session or a restart is no news to those below. Each
// domain has its own phase, so that not all renew at once.
func (id Identity) period(now time.Time) time.Time {
	if id.Signer == nil {
		return time.Time{}
	}
	hash := fnv.New32a()
	_, _ = hash.Write([]byte(id.Domain.Fold()))
	length := max(1, int64(id.Lifetime/renewals/time.Second))
	return time.Unix(now.Unix()-(now.Unix()+int64(hash.Sum32()))%length, 0)
}

// Quarantine is how long after its last grant a prefix may go to another holder, without
// the two grants contradicting each other.
func Quarantine(lifetime time.Duration) time.Duration { return lifetime + lifetime/renewals }

func (p *pen) sign(c trust.Claim) tipp.Proof {
	c.Issued, c.Expires = p.issued.Unix(), p.issued.Add(p.Lifetime).Unix()
	proof, known := p.signed.Get(c)
	if !known {
		proof = tipp.Proof(p.Signer.Sign(c).Encoded)
		p.signed.Put(c, proof)
	}
	return proof
}

// awaits reports whether a chain is our own peering, and the peer has yet to sign.
func (p *pen) awaits(c tipp.Chain) bool {
	return p.Signer != nil && c.Proof == "" && c.Peering() && c.Path[0].Is(p.Domain) && p.Certified[c.Peer.Fold()]
}

// held returns the proof of what we hold on a chain, and that prefix, if it can be proved.
func (p *pen) held(c tipp.Chain) (tipp.Proof, netip.Prefix) {
	switch top := c.Path[0].Is(p.Domain); {
	case p.Signer == nil:
	case top && !c.Peering():
		return "", p.Signer.Prefix
	case top && c.Proof != "":
		return c.Proof + p.sign(peering(p.Domain, c.Peer)), addressing.PeeringHalf(p.Domain, c.Peer)
	case !top:
		if statements, _ := trust.Split(string(c.Proof)); len(statements) > 0 {
			return c.Proof, statements[len(statements)-1].Prefix
		}
	}
	return "", netip.Prefix{}
}

// subdivide adds our grant to a chain that we hand down. One that cannot be proved goes with no proof.
func (p *pen) subdivide(c tipp.Chain, claim trust.Claim) tipp.Chain {
	above, parent := p.held(c)
	if c.Proof = ""; parent.IsValid() {
		claim.Parent, claim.Prefix = parent, c.Prefix
		c.Proof = fitting(above + p.sign(claim))
	}
	return c
}

func fitting(proof tipp.Proof) tipp.Proof {
	if len(proof) > tipp.MaxProof {
		return ""
	}
	return proof
}

// offerTransit signs an offer if it is our own.
func (p *pen) offerTransit(t tipp.Transit) tipp.Transit {
	at := len(t.Far.Path) - 1
	if !t.Far.Path[at].Is(p.Domain) {
		return t
	}
	near, _ := p.held(t.Near)
	far, _ := p.held(t.Far)
	through := throughTo(t)
	statements, _ := trust.Split(string(near))
	witness := slices.IndexFunc(statements, func(s trust.Statement) bool { return s.Issuer.Is(through.Path[at+1]) && s.Subject.Is(p.Domain) })
	if t.Near.Proof, t.Far.Proof = "", ""; far != "" && witness >= 0 {
		t.Near.Proof, t.Far.Proof = fitting(near), fitting(far+p.sign(transit(through, at))+tipp.Proof(statements[witness].Encoded))
	}
	return t
}

// ownRecord signs one of our links. Each new state gets a higher serial, even if the clock goes back.
func (n *Notary) ownRecord(r tipp.Record) tipp.Record {
	p, link, claim := n.pen.Load(), folded(r.Link), record(r)
	if p.Signer == nil {
		return r
	} else if n.own[link].claim != claim {
		n.serial = max(n.serial+1, n.now().UnixMicro())
		n.saver.Put(store.Put(serialBucket, "last", n.serial))
		numbered := claim
		numbered.Serial = n.serial
		n.own[link] = ownRecord{claim, p.sign(numbered)}
	}
	r.Proof = n.own[link].proof
	return r
}

// latestOf returns the latest record that we have passed on of a link. TIPP may turn from one
// provider to another that lags, and to pass on its record then would be a replay.
func (n *Notary) latestOf(r tipp.Record) tipp.Record {
	link := folded(r.Link)
	last, _ := n.latest.Get(link)
	if r.Proof == last.Proof {
		return r
	}
	statements, _ := trust.Split(string(r.Proof))
	if len(statements) != 1 {
		return r
	} else if supersedes(last.serial, statements[0].Serial, n.now()) {
		return last.Record
	}
	n.latest.Put(link, passed{r, statements[0].Serial})
	return r
}

// supersedes reports whether a serial that was seen rules out another. One from the future
// does not, or a clock that had once run ahead would silence its domain.
func supersedes(seen, serial int64, now time.Time) bool {
	return serial < seen && seen <= now.Add(MaxSkew).UnixMicro()
}
