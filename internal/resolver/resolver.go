// Package resolver answers ordinary programs. For a name in the zone it gives one
// address: the identity of its agent, or else that of the active route. It passes
// other names on.
package resolver

import (
	"context"
	"encoding/hex"
	"errors"
	"net/netip"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/dnsserver"
	"github.com/nira/nira/internal/identity"
	"github.com/nira/nira/nrls"
)

// Resolver is safe for concurrent use.
type Resolver struct {
	Zone config.Name
	NRLS *nrls.Client
	// Choose returns a name's address, once its route has been checked.
	Choose func(context.Context, config.Name) (netip.Addr, error)
	// Name returns the name that has an identity, or "".
	Name func(netip.Addr) config.Name
	config.Resolver
}

// Handle is that of a dnsserver.Service.
func (r Resolver) Handle(ctx context.Context, request *dnsserver.Request, reply *dns.Msg) {
	q := request.Question[0]
	reply.RecursionAvailable = true
	if addr, ok := reversed(q.Name); ok && identity.Space().Contains(addr) {
		if name := r.Name(addr); name == "" {
			reply.Rcode = dns.RcodeNameError
		} else if q.Qtype == dns.TypePTR {
			reply.Answer = []dns.RR{&dns.PTR{Hdr: dns.RR_Header{Name: q.Name, Rrtype: q.Qtype, Class: dns.ClassINET}, Ptr: dns.Fqdn(string(name))}}
		}
		return
	}
	if !dns.IsSubDomain(dns.Fqdn(string(r.Zone)), q.Name) {
		r.forward(ctx, request.Msg, reply)
		return
	}
	if name, err := config.ParseName(q.Name); err == nil && q.Qtype == dns.TypeAAAA {
		addr, err := r.Choose(ctx, name)
		if err == nil {
			// The answer holds for this connection alone, so it may not be cached.
			reply.Answer = []dns.RR{&dns.AAAA{Hdr: dns.RR_Header{Name: q.Name, Rrtype: q.Qtype, Class: dns.ClassINET}, AAAA: addr.AsSlice()}}
			return
		} else if !errors.Is(err, nrls.ErrUnknownName) {
			reply.Rcode = dns.RcodeServerFailure
			return
		}
	}
	answer, err := r.NRLS.Query(ctx, q.Name, q.Qtype)
	relay(reply, answer, err)
}

// reversed reads a name under ip6.arpa.
func reversed(name string) (netip.Addr, bool) {
	nibbles, ok := strings.CutSuffix(dns.CanonicalName(name), ".ip6.arpa.")
	digits := []byte(strings.ReplaceAll(nibbles, ".", ""))
	slices.Reverse(digits)
	raw, _ := hex.DecodeString(string(digits))
	addr, _ := netip.AddrFromSlice(raw)
	return addr, ok && addr.Is6()
}

func (r Resolver) forward(ctx context.Context, query, reply *dns.Msg) {
	// A refusal would send ping's reverse lookup on to servers that have no failover.
	if reply.Rcode = dns.RcodeRefused; dns.IsSubDomain("ip6.arpa.", query.Question[0].Name) {
		reply.Rcode = dns.RcodeNameError
	}
	for _, server := range r.upstream() {
		answer, _, err := new(dns.Client).ExchangeContext(ctx, query, server.String())
		if err == nil && answer.Truncated {
			answer, _, err = (&dns.Client{Net: "tcp"}).ExchangeContext(ctx, query, server.String())
		}
		if relay(reply, answer, err); reply.Rcode != dns.RcodeServerFailure && reply.Rcode != dns.RcodeRefused {
			return
		}
	}
}

func relay(reply, answer *dns.Msg, err error) {
	if err != nil {
		reply.Rcode = dns.RcodeServerFailure
		return
	}
	reply.Rcode, reply.Answer, reply.Ns = answer.Rcode, answer.Answer, answer.Ns
}

// upstream reads resolv.conf each time, since the network may have changed. It
// leaves out whatever would send the query back, or knows only the zone.
func (r Resolver) upstream() []config.Server {
	if len(r.Upstream) > 0 {
		return r.Upstream
	}
	conf, err := dns.ClientConfigFromFile(r.ResolvConf)
	if err != nil {
		return nil
	}
	var servers []config.Server
	for _, text := range conf.Servers {
		var s config.Server
		if s.UnmarshalText([]byte(text)) == nil && !s.Addr().IsLoopback() && !slices.Contains(r.Listen, s) && !slices.Contains(r.NRLS.Servers, s.AddrPort) {
			servers = append(servers, s)
		}
	}
	return servers
}
