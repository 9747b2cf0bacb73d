package nrls

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"strings"

	"github.com/miekg/dns"

	"github.com/nira/nira/internal/dnsserver"
	"github.com/nira/nira/internal/system"
)

func (c *Client) dial(ctx context.Context, network string, r route) (*dns.Conn, error) {
	dialer := system.Dialer(c.Mark)
	if local := netip.AddrPortFrom(r.source, 0); r.source.IsValid() && network == "udp" {
		dialer.LocalAddr = net.UDPAddrFromAddrPort(local)
	} else if r.source.IsValid() {
		dialer.LocalAddr = net.TCPAddrFromAddrPort(local)
	}
	conn, err := dialer.DialContext(ctx, network, r.server.String())
	return &dns.Conn{Conn: conn}, err
}

// exchange sends a message, returns the reply, and closes the connection.
func exchange(ctx context.Context, conn *dns.Conn, m *dns.Msg, secrets map[string]string) (*dns.Msg, error) {
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	reply, _, err := (&dns.Client{Timeout: patience, TsigSecret: secrets}).ExchangeWithConnContext(ctx, m, conn)
	return reply, err
}

// response is a message, and the name of the server that sent it.
type response struct {
	*dns.Msg
	server string
}

// ask returns an answer, a denial or a referral. Anything else fails its route.
func (c *Client) ask(ctx context.Context, d *delegation, q dns.Question) (response, error) {
	over := func(ctx context.Context, network string, r route) (*dns.Msg, error) {
		conn, err := c.dial(ctx, network, r)
		if err != nil {
			return nil, err
		}
		query := new(dns.Msg).SetQuestion(q.Name, q.Qtype).SetEdns0(dnsserver.UDPSize, len(c.Anchors) > 0)
		// A resolver goes on checking the names that we do not.
		query.RecursionDesired, query.CheckingDisabled = d.configured, d.configured && c.anchored(q.Name)
		return exchange(ctx, conn, query, nil)
	}
	return first(ctx, c, d, func(ctx context.Context, r route) (response, error) {
		answer, err := over(ctx, "udp", r)
		if err == nil && answer.Truncated {
			answer, err = over(ctx, "tcp", r)
		}
		switch {
		case err != nil:
			return response{}, err
		case answer.Rcode != dns.RcodeSuccess && answer.Rcode != dns.RcodeNameError:
			return response{}, fmt.Errorf("%s answers %s", r.server, dns.RcodeToString[answer.Rcode])
		case len(answer.Question) != 1 || !strings.EqualFold(answer.Question[0].Name, q.Name) || answer.Question[0].Qtype != q.Qtype:
			return response{}, fmt.Errorf("%s answers another question", r.server)
		case !answer.Authoritative && (!d.configured || !answer.RecursionAvailable) && referral(d.zone, q.Name, answer) == "":
			return response{}, fmt.Errorf("%s does not serve %s", r.server, q.Name)
		}
		return response{answer, r.name}, nil
	}, func(response) {})
}
