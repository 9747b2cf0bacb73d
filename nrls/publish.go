package nrls

import (
	"context"
	"fmt"
	"net/netip"
	"time"

	"github.com/miekg/dns"

	"github.com/nira/nira/internal/dnsserver"
)

const (
	// publishedTTL is short, so that a change reaches caches well within a
	// grace period.
	publishedTTL = 30 * time.Second
	// clockSkew is what TSIG allows, in seconds.
	clockSkew = 300
)

// Key is a TSIG key. Its name and algorithm end in a dot, and its secret is base64.
type Key struct{ Name, Algorithm, Secret string }

// Publish replaces a host's records on one server of a zone, by whichever
// route to that server works.
func (c *Client) Publish(ctx context.Context, server netip.AddrPort, zone string, key Key, h Host) error {
	// Only the connections race. An update sent twice could undo a later one.
	conn, err := first(ctx, c, configured("", server),
		func(ctx context.Context, r route) (*dns.Conn, error) { return c.dial(ctx, "tcp", r) },
		func(conn *dns.Conn) { _ = conn.Close() })
	if err != nil {
		return err
	}
	update := new(dns.Msg).SetUpdate(dns.Fqdn(zone))
	update.RemoveRRset([]dns.RR{
		&dns.ANY{Hdr: dns.RR_Header{Name: dns.Fqdn(h.Name), Rrtype: dns.TypeAAAA}},
		&dns.ANY{Hdr: dns.RR_Header{Name: dns.Fqdn(label + h.Name), Rrtype: dns.TypeSVCB}},
	})
	update.Insert(h.Records(publishedTTL))
	if c.Lease > 0 { // RFC 9664
		edns := update.SetEdns0(dnsserver.UDPSize, false).IsEdns0()
		edns.Option = []dns.EDNS0{&dns.EDNS0_UL{Code: dns.EDNS0UL, Lease: uint32(max(1, c.Lease.Seconds()))}}
	}
	update.SetTsig(key.Name, key.Algorithm, clockSkew, time.Now().Unix())
	reply, err := exchange(ctx, conn, update, map[string]string{key.Name: key.Secret})
	switch {
	case reply != nil && reply.Rcode != dns.RcodeSuccess:
		return fmt.Errorf("%s answers %s; check that it has the zone %s and the key %s, and that the clocks agree", server, dns.RcodeToString[reply.Rcode], zone, key.Name)
	case err != nil:
		return fmt.Errorf("updating %s: %w", server, err)
	case reply.IsTsig() == nil:
		return fmt.Errorf("the answer of %s is not signed", server)
	}
	return nil
}
