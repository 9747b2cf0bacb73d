package replica

import (
	"net/netip"
	"slices"

	"github.com/miekg/dns"

	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/dnsserver"
	"github.com/nira/nira/nrls/internal/records"
	"github.com/nira/nira/nrls/internal/zone"
)

// This file sends transfers: RFC 5936 and RFC 1995.

// messageSize is about as far as a compression pointer reaches.
const messageSize = 16 << 10

func listed(servers []config.Server, addr netip.Addr) bool {
	return slices.ContainsFunc(servers, func(s config.Server) bool { return s.Addr().WithZone("") == addr.WithZone("") })
}

func (r *Replica) keyed(request *dnsserver.Request) bool {
	return r.Config.TransferKey == "" || request.Signed() && request.Key == r.Config.TransferKey
}

// MayTransfer allows the listed addresses, with the transfer key if there is one. With
// no addresses, that key is enough. So is always the key of the whole zone.
func (r *Replica) MayTransfer(request *dnsserver.Request) *zone.Refusal {
	from, cfg := request.From.Addr().WithZone(""), r.Config
	known := listed(cfg.Secondaries, from) || slices.ContainsFunc(cfg.AllowTransfer, func(p netip.Prefix) bool { return p.Contains(from) })
	switch {
	case request.Signed() && request.Key == r.Origin.String():
	case !known && (cfg.TransferKey == "" || len(cfg.Secondaries)+len(cfg.AllowTransfer) > 0):
		return zone.Refuse(dns.RcodeRefused, "the address is not listed as a secondary, or in allow_transfer")
	case !r.keyed(request):
		return zone.Refuse(dns.RcodeRefused, "it is not signed with the transfer key")
	}
	return nil
}

// Serve sends a transfer, and leaves its last message in reply.
func (r *Replica) Serve(request *dnsserver.Request, reply *dns.Msg) *zone.Refusal {
	incremental := request.Question[0].Qtype == dns.TypeIXFR
	var theirs *dns.SOA
	if len(request.Ns) == 1 {
		theirs, _ = request.Ns[0].(*dns.SOA)
	}
	switch {
	case !r.Serving():
		return zone.Refuse(dns.RcodeServerFailure, "there is no fresh copy of the zone here")
	case incremental && theirs == nil:
		return zone.Refuse(dns.RcodeFormatError, "an IXFR needs the asker's SOA record")
	case !incremental && !request.Stream:
		return zone.Refuse(dns.RcodeNotImplemented, "an AXFR needs TCP")
	}
	reply.Authoritative = true
	out := &sender{request: request, message: reply, origin: r.Origin}
	// Our SOA alone says that the asker is up to date, or must come by TCP.
	if soa := r.SOA(); incremental && (!request.Stream || !records.Newer(soa.Field(records.Serial), theirs.Serial)) {
		out.add(soa)
		return nil
	}
	// The journal has no signatures, so whoever needs those gets the whole zone.
	signer := r.Signer()
	signed := signer != nil && !signsItself(request.Msg)
	var changes []*zone.Change
	if incremental && !signed {
		changes = r.Since(theirs.Serial)
	}
	switch {
	case signed:
		soa, all := r.Snapshot()
		out.add(soa)
		for set := range signer.Whole(soa, all) {
			if out.addAll(set); out.err != nil {
				break
			}
		}
		out.add(soa)
	case len(changes) == 0:
		soa, all := r.Snapshot()
		out.add(soa, all...)
		out.add(soa)
	default:
		out.add(changes[len(changes)-1].To)
		for _, c := range changes {
			out.add(c.From, c.Removed...)
			out.add(c.To, c.Added...)
		}
		out.add(changes[len(changes)-1].To)
	}
	if out.err != nil {
		return zone.Refuse(dns.RcodeServerFailure, "%v", out.err)
	}
	r.log.Info("transfer sent", "to", request.From, "incremental", len(changes) > 0, "signed", signed)
	return nil
}

type sender struct {
	request *dnsserver.Request
	message *dns.Msg
	origin  records.Name
	size    int
	err     error
}

// add adds an SOA record, and then some others.
func (s *sender) add(soa records.Record, then ...records.Owned) {
	s.addAll(records.Owned{Name: s.origin, List: records.List(soa)})
	for i := 0; i < len(then) && s.err == nil; i++ {
		s.addAll(then[i])
	}
}

func (s *sender) addAll(owned records.Owned) {
	owner := owned.Name.String()
	for r := range owned.List.All {
		// The first message has two records, or it would pass for "up to date".
		if s.size += len(owned.Name) + len(r); s.size > messageSize && len(s.message.Answer) > 1 && s.err == nil {
			s.err = s.request.Send(s.message)
			s.message.Answer, s.message.Extra, s.size = s.message.Answer[:0], nil, len(owned.Name)+len(r)
		}
		s.message.Answer = append(s.message.Answer, r.RR(owner))
	}
}
