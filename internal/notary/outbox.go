package notary

import (
	"crypto/sha256"
	"slices"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/tipp"
)

// Outbox signs the messages of one session, and sends them again when that is due.
type Outbox struct {
	notary  *Notary
	to      addressing.Domain // empty for a host
	binding [sha256.Size]byte
	send    func(func() tipp.Message)

	// The last of each message that we sign, and our own records that are in force.
	hello, addresses, transits tipp.Message
	records                    []tipp.Record
	pen                        *pen // of the last message
}

// Outbox starts a session. Send gets each message in order, as a function that any goroutine
// may call: a provider's grants take too long to sign where a failure's news may be waiting.
func (n *Notary) Outbox(to addressing.Domain, binding [sha256.Size]byte, send func(func() tipp.Message)) *Outbox {
	return &Outbox{notary: n, to: to, binding: binding, send: send}
}

// Send signs a message, and hands it on. For a hello, any goroutine may call it.
func (o *Outbox) Send(m tipp.Message) {
	switch typed := m.(type) {
	case tipp.Hello:
		o.hello = m
	case tipp.Offer, tipp.Assignment, tipp.Notice:
		o.addresses = m
	case tipp.Transits:
		o.transits = m
	case tipp.Topology:
		m = o.signRecords(typed)
	}
	p := o.notary.pen.Load()
	o.pen = p
	o.send(func() tipp.Message { return o.sign(p, m) })
}

// Stale reports whether the notary has changed since the last message.
func (o *Outbox) Stale() bool { return o.pen != o.notary.pen.Load() }

// Renew sends again all that we have signed.
func (o *Outbox) Renew() {
	for _, m := range []tipp.Message{o.hello, o.addresses, o.transits} {
		if m != nil {
			o.Send(m)
		}
	}
	const perMessage = 64
	for part := range slices.Chunk(slices.Clone(o.records), perMessage) {
		o.Send(tipp.Topology{Set: part})
	}
}

// signRecords leaves our word on the link to the receiver unsigned, since it goes no further.
func (o *Outbox) signRecords(m tipp.Topology) tipp.Topology {
	m.Set = slices.Clone(m.Set)
	o.records = slices.DeleteFunc(o.records, func(old tipp.Record) bool {
		return slices.Contains(m.Forget, old.Link) || slices.ContainsFunc(m.Set, func(r tipp.Record) bool { return r.Link == old.Link })
	})
	for i, r := range m.Set {
		if !r.From.Is(o.notary.pen.Load().Domain) {
			m.Set[i] = o.notary.latestOf(r)
		} else if !r.To.Is(o.to) {
			m.Set[i], o.records = o.notary.ownRecord(r), append(o.records, r)
		}
	}
	return m
}

func (o *Outbox) sign(p *pen, m tipp.Message) tipp.Message {
	switch m := m.(type) {
	case tipp.Hello:
		if m.Clock = o.notary.now(); p.Signer != nil {
			m.Proof = tipp.Proof(p.Signer.Sign(session(p.Domain, o.binding)).Encoded)
		}
		return m
	case tipp.Notice:
		if p.Signer != nil {
			m.Proof = p.sign(peering(p.Domain, o.to))
		}
		return m
	case tipp.Offer:
		m.Chains = slices.DeleteFunc(slices.Clone(m.Chains), p.awaits)
		for i, c := range m.Chains {
			m.Chains[i] = p.subdivide(c, Grant(c, len(c.Path)-1))
		}
		return m
	case tipp.Assignment:
		m.Chains = slices.Clone(m.Chains)
		for i, c := range m.Chains {
			m.Chains[i] = p.subdivide(c, Grant(c, len(c.Path)))
		}
		return m
	case tipp.Transits:
		m.Offers = slices.DeleteFunc(slices.Clone(m.Offers), func(t tipp.Transit) bool { return p.awaits(t.Near) || p.awaits(t.Far) })
		for i, t := range m.Offers {
			m.Offers[i] = p.offerTransit(t)
		}
		return m
	}
	return m
}

// Verifiable returns a chain that we hold as our LAN has it, which is how a Checker takes it.
// Any goroutine may call it.
func (n *Notary) Verifiable(c tipp.Chain, slotBits int) tipp.Chain {
	c.Prefix = addressing.LAN(c.Prefix, slotBits)
	return n.pen.Load().subdivide(c, Grant(c, len(c.Path)))
}
