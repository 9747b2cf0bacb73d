package nrls

import (
	"net"
	"net/netip"
	"sync/atomic"
	"testing"

	"github.com/miekg/dns"

	"github.com/nira/nira/internal/testbed"
)

// tampering changes a reply. It may ask the real server other questions.
type tampering func(reply *dns.Msg, ask func(name string, kind uint16) *dns.Msg)

// relay stands in front of a server, and tampers with its replies.
type relay struct {
	address netip.AddrPort
	tamper  atomic.Pointer[tampering]
	keys    atomic.Int32 // questions for DNSKEY
}

func startRelay(t *testing.T, server netip.AddrPort) *relay {
	r := &relay{address: testbed.Loopback()}
	ask := func(name string, kind uint16) *dns.Msg {
		query := new(dns.Msg).SetQuestion(name, kind).SetEdns0(4096, true)
		if reply, _, err := (&dns.Client{Net: "tcp"}).Exchange(query, server.String()); err == nil {
			return reply
		}
		return new(dns.Msg).SetRcode(query, dns.RcodeServerFailure)
	}
	handler := dns.HandlerFunc(func(w dns.ResponseWriter, query *dns.Msg) {
		q := query.Question[0]
		if q.Qtype == dns.TypeDNSKEY {
			r.keys.Add(1)
		}
		reply := ask(q.Name, q.Qtype)
		if tamper := r.tamper.Load(); tamper != nil {
			(*tamper)(reply, ask)
		}
		if reply.Id, reply.Question = query.Id, query.Question; w.LocalAddr().Network() == "udp" {
			reply.Truncate(1232)
		}
		_ = w.WriteMsg(reply)
	})
	udp, udpErr := net.ListenPacket("udp", r.address.String())
	tcp, tcpErr := net.Listen("tcp", r.address.String())
	if udpErr != nil || tcpErr != nil {
		t.Fatal(udpErr, tcpErr)
	}
	t.Cleanup(func() { _, _ = udp.Close(), tcp.Close() })
	go func() { _ = dns.ActivateAndServe(nil, udp, handler) }()
	go func() { _ = dns.ActivateAndServe(tcp, nil, handler) }()
	return r
}

// on tampers with the replies to one type of question, or to all with 0.
func (r *relay) on(kind uint16, f tampering) {
	r.tamper.Store(new(tampering(func(reply *dns.Msg, ask func(string, uint16) *dns.Msg) {
		if kind == 0 || reply.Question[0].Qtype == kind {
			f(reply, ask)
		}
	})))
}
