package nrls

import (
	"crypto/tls"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"net/netip"
	"testing"
	"time"

	"github.com/miekg/dns"
	"github.com/quic-go/quic-go"

	"github.com/nira/nira/internal/testbed"
)

func TestQUIC(t *testing.T) {
	s := startServer(t)
	conn, err := quic.DialAddr(t.Context(), netip.AddrPortFrom(s.address.Addr(), 15853).String(), &tls.Config{InsecureSkipVerify: true, NextProtos: []string{"doq"}}, nil)
	if err != nil {
		t.Fatal(err)
	}
	ask := func(id uint16) ([]byte, error) {
		query := new(dns.Msg).SetQuestion("ns.nira.test.", dns.TypeAAAA).SetEdns0(1232, false)
		query.Id = id
		wire, _ := query.Pack()
		stream, _ := conn.OpenStream()
		_, _ = stream.Write(append(binary.BigEndian.AppendUint16(nil, uint16(len(wire))), wire...))
		_ = stream.Close()
		return io.ReadAll(stream)
	}
	for range 2 {
		var reply dns.Msg
		if wire, err := ask(0); err != nil || len(wire) != 2+468 || reply.Unpack(wire[2:]) != nil || len(reply.Answer) != 1 {
			t.Fatalf("got %d bytes, %v: %v", len(wire), err, reply)
		}
	}
	_, err = ask(7)
	testbed.Contains(t, fmt.Sprint(err), "Application error 0x2")
}

func TestSlowClientsStarveNobody(t *testing.T) {
	s := startServer(t)
	steady, err := (&dns.Client{Net: "tcp", Dialer: &net.Dialer{LocalAddr: &net.TCPAddr{IP: net.IPv4(127, 9, 9, 9)}}}).Dial(s.address.String())
	if err != nil {
		t.Fatal(err)
	}
	defer steady.Close()
	for range 1200 {
		conn, err := net.Dial("tcp", s.address.String())
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = conn.Close() })
		_, _ = conn.Write([]byte{0xff, 0xff, 0})
	}
	testbed.Contains(t, s.ask("ns.nira.test AAAA"), "::1")
	if _, _, err := new(dns.Client).ExchangeWithConn(new(dns.Msg).SetQuestion("nira.test.", dns.TypeSOA), steady); err != nil {
		t.Errorf("a client on another network was cut off: %v", err)
	}
}

func TestOddMessages(t *testing.T) {
	s := startServer(t)
	for args, want := range map[string]string{
		"+edns=1 +noednsnegotiation nira.test": "BADVERS", "+opcode=status nira.test": "NOTIMP", "+header-only": "FORMERR",
		"CH TXT version.bind": "REFUSED", "+subnet=192.0.2.0/24 +dnssec SOA nira.test": "flags: do", "+comments +notcp IXFR=0 nira.test": "REFUSED",
	} {
		testbed.Contains(t, s.dig(args), want)
	}
	conn, _ := net.Dial("udp", s.address.String())
	defer conn.Close()
	query, _ := new(dns.Msg).SetQuestion("ns.nira.test.", dns.TypeAAAA).Pack()
	for size, reply := 12, make([]byte, 512); size < len(query); size++ {
		_, _ = conn.Write(query[:size])
		_ = conn.SetDeadline(time.Now().Add(time.Minute))
		if _, err := conn.Read(reply); err != nil || reply[3]&0xf != dns.RcodeFormatError {
			t.Fatalf("%d bytes of a query get the code %d, %v", size, reply[3]&0xf, err)
		}
	}
}
