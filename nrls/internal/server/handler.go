package server

import (
	"context"
	"time"

	"github.com/miekg/dns"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/dnsserver"
	"github.com/nira/nira/nrls/internal/records"
	"github.com/nira/nira/nrls/internal/zone"
)

// maxLease is the longest that is granted.
const maxLease = 7 * 24 * 60 * 60 // seconds

func (s *server) service() dnsserver.Service {
	return dnsserver.Service{
		Handle: s.handle, Keys: s.keys, Replied: s.metrics.replied,
		Shortcut: func() dnsserver.Shortcut { return &shortcut{server: s} },
		Limit: func(request *dnsserver.Request, reply []byte) []byte {
			like, _ := request.Note.(likeness)
			return s.limit(request.From.Addr(), like, reply)
		},
	}
}

func (s *server) handle(ctx context.Context, request *dnsserver.Request, reply *dns.Msg) {
	q, zones := request.Question[0], s.catalogue.Load()
	name, err := records.ParseName(q.Name)
	if err != nil {
		reply.Rcode = dns.RcodeFormatError
		return
	}
	what, act := "update", s.update
	switch {
	case request.Opcode == dns.OpcodeUpdate:
	case request.Opcode == dns.OpcodeNotify:
		what, act = "notify", notify
	case q.Qtype == dns.TypeAXFR || q.Qtype == dns.TypeIXFR:
		what, act = "transfer", s.transfer
	case q.Qclass != dns.ClassINET && q.Qclass != dns.ClassANY:
		reply.Rcode = dns.RcodeRefused
		return
	default:
		var answer zone.Answer
		edns := request.IsEdns0()
		zones.answer(name, q.Qtype, edns != nil && edns.Do(), &answer)
		like := likenessOf(&answer, q.Qtype)
		s.sign(&answer, like, request.From.Addr(), request.Stream)
		answer.Fill(reply, name)
		request.Note = like
		return
	}
	var refusal *zone.Refusal
	switch z := (*zones)[name]; {
	case z != nil && z.Secondary() && request.Opcode == dns.OpcodeUpdate && request.Key != "":
		refusal = z.Forward(ctx, request) // the primary has the keys
	case request.BadSignature != nil:
		refusal = zone.Refuse(dns.RcodeNotAuth, "%v", request.BadSignature)
	case request.Opcode != dns.OpcodeQuery && q.Qtype != dns.TypeSOA:
		refusal = zone.Refuse(dns.RcodeFormatError, "it names no zone")
	case z == nil || q.Qclass != dns.ClassINET:
		refusal = zone.Refuse(dns.RcodeNotAuth, "this server has no such zone")
	default:
		refusal = act(z, request, reply)
	}
	if refusal != nil {
		reply.Rcode = refusal.Rcode
		s.refused(what+" refused", "zone", q.Name, "from", request.From, "key", request.Key, "reason", refusal.Reason)
	}
}

func (s *server) update(z *served, request *dnsserver.Request, reply *dns.Msg) *zone.Refusal {
	owner, err := records.ParseName(request.Key)
	if !request.Signed() || err != nil {
		return zone.Refuse(dns.RcodeRefused, "it is not signed")
	}
	lease := leaseOf(request.Msg)
	changed, refusal := z.Update(owner, request.Msg, time.Duration(lease)*time.Second)
	if refusal == nil && lease > 0 {
		edns := reply.SetEdns0(dnsserver.UDPSize, false).IsEdns0()
		edns.Option = []dns.EDNS0{&dns.EDNS0_UL{Code: dns.EDNS0UL, Lease: lease}}
	}
	if changed {
		s.log.Info("updated", "key", request.Key, "from", request.From)
		s.api.Publish(api.Event{Type: "update", Name: request.Key})
	}
	return refusal
}

// leaseOf returns the seconds that are granted of what RFC 9664's option asks for, or 0.
func leaseOf(update *dns.Msg) uint32 {
	if edns := update.IsEdns0(); edns != nil {
		for _, option := range edns.Option {
			if asked, ok := option.(*dns.EDNS0_UL); ok {
				return min(max(asked.Lease, 1), maxLease)
			}
		}
	}
	return 0
}

func notify(z *served, request *dnsserver.Request, reply *dns.Msg) *zone.Refusal {
	refusal := z.Notified(request)
	reply.Authoritative = refusal == nil
	return refusal
}

func (s *server) transfer(z *served, request *dnsserver.Request, reply *dns.Msg) *zone.Refusal {
	if refusal := z.MayTransfer(request); refusal != nil {
		return refusal
	}
	select {
	case s.transfers <- struct{}{}:
		defer func() { <-s.transfers }()
		return z.Serve(request, reply)
	default:
		return zone.Refuse(dns.RcodeServerFailure, "%d transfers are running, which is the limit", maxTransfers)
	}
}
