package server

import (
	"net/netip"

	"github.com/miekg/dns"

	"github.com/nira/nira/nrls/internal/quick"
	"github.com/nira/nira/nrls/internal/ratelimit"
	"github.com/nira/nira/nrls/internal/records"
	"github.com/nira/nira/nrls/internal/zone"
)

// shortcut is one goroutine's fast path. It shares nothing that it writes.
type shortcut struct {
	server  *server
	query   quick.Query
	answer  zone.Answer
	replies [dns.RcodeYXDomain + 1]int // since the last Flush, by response code
}

func (c *shortcut) Answer(message, buffer []byte, from netip.Addr, stream bool) ([]byte, bool) {
	if !c.query.Parse(message) {
		return nil, false
	}
	c.server.catalogue.Load().answer(c.query.Name, c.query.Type, c.query.WantsProofs(), &c.answer)
	like := likenessOf(&c.answer, c.query.Type)
	c.server.sign(&c.answer, like, from, stream)
	reply, ok := c.query.Reply(buffer, &c.answer, stream)
	if !ok {
		return nil, false
	}
	if c.replies[c.answer.Rcode]++; !stream {
		reply = c.server.limit(from, like, reply)
	}
	return reply, true
}

func (c *shortcut) Flush() {
	for rcode, count := range c.replies {
		if count > 0 {
			c.server.metrics.answered[rcode].Add(float64(count))
		}
	}
	clear(c.replies[:])
}

// likeness is the same for replies that a flood could vary at will: all denials of a
// zone, all referrals to one, and all answers of one wildcard. The zero value is any error.
type likeness struct {
	source records.Name
	kind   uint16
}

func likenessOf(a *zone.Answer, kind uint16) likeness {
	if len(a.Answer) == 0 || a.Answer[0].List == "" || a.Answer[0].List.First().Type() != kind {
		kind = 0
	}
	return likeness{a.Source, kind}
}

func (s *server) limit(to netip.Addr, like likeness, reply []byte) []byte {
	verdict := s.limiter.Judge(to, like.source, like.kind)
	if verdict != ratelimit.Send {
		s.metrics.limited.Inc()
	}
	return verdict.Apply(reply)
}
