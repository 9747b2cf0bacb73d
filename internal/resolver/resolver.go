// Package resolver answers ordinary programs. For a name in the zone it gives one
// address: the identity of its agent, or else that of the active route. It passes
// other names on.
package resolver

import (
	"context"
	"encoding/hex"
	"errors"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/dnsserver"
	"github.com/nira/nira/internal/identity"
	"github.com/nira/nira/nrls"
)

// askTime is how long an upstream has to answer each source. A client waits 5 s in all.
const askTime = 1500 * time.Millisecond

// Resolver is safe for concurrent use.
type Resolver struct {
	// Zone may be empty, and then every name is passed on.
	Zone config.Name
	NRLS *nrls.Client
	// Choose returns a name's address, once its route has been checked.
	Choose func(context.Context, config.Name) (netip.Addr, error)
	// Name returns the name that has an identity, or "". It is nil on a border, where the
	// machine's own resolver may be an upstream.
	Name func(netip.Addr) config.Name
	// Sources, if set, returns the addresses from which to try a global upstream, in turn.
	Sources func() []netip.Addr
	config.Resolver
}

// Handle is that of a dnsserver.Service.
func (r Resolver) Handle(ctx context.Context, request *dnsserver.Request, reply *dns.Msg) {
	q := request.Question[0]
	reply.RecursionAvailable = true
	if addr, ok := reversed(q.Name); ok && r.Name != nil && identity.Space().Contains(addr) {
		if name := r.Name(addr); name == "" {
			reply.Rcode = dns.RcodeNameError
		} else if q.Qtype == dns.TypePTR {
			reply.Answer = []dns.RR{&dns.PTR{Hdr: dns.RR_Header{Name: q.Name, Rrtype: q.Qtype, Class: dns.ClassINET}, Ptr: dns.Fqdn(string(name))}}
		}
		return
	}
	if r.Zone == "" || !dns.IsSubDomain(dns.Fqdn(string(r.Zone)), q.Name) {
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
		answer, err := r.ask(ctx, query, server)
		if relay(reply, answer, err); reply.Rcode != dns.RcodeServerFailure && reply.Rcode != dns.RcodeRefused {
			return
		}
	}
}

func (r Resolver) ask(ctx context.Context, query *dns.Msg, server config.Server) (answer *dns.Msg, err error) {
	var sources []netip.Addr
	if r.Sources != nil && addressing.Global().Contains(server.Addr()) {
		sources = r.Sources()
	}
	for _, source := range append(slices.Clip(sources), netip.Addr{}) { // the last is the kernel's choice
		udp, tcp := &dns.Client{}, &dns.Client{Net: "tcp"}
		if source.IsValid() {
			udp.Dialer = &net.Dialer{Timeout: askTime, LocalAddr: &net.UDPAddr{IP: source.AsSlice()}}
			tcp.Dialer = &net.Dialer{Timeout: askTime, LocalAddr: &net.TCPAddr{IP: source.AsSlice()}}
		}
		if answer, _, err = udp.ExchangeContext(ctx, query, server.String()); err == nil && answer.Truncated {
			answer, _, err = tcp.ExchangeContext(ctx, query, server.String())
		}
		if err == nil {
			break
		}
	}
	return answer, err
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
		if s.UnmarshalText([]byte(text)) != nil || slices.Contains(r.Listen, s) {
			continue
		} else if r.Name == nil || !s.Addr().IsLoopback() && !slices.Contains(r.NRLS.Servers, s.AddrPort) {
			servers = append(servers, s)
		}
	}
	return servers
}
