package nrls

import (
	"bytes"
	"net/netip"
	"reflect"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/nira/nira/addressing"
)

func alice() Host {
	global, peering := netip.MustParseAddr("3fff:1:3100::1:1"), netip.MustParseAddr("fdf0:1413:668c:8800::1:1")
	return Host{Name: "alice.nira.test", Addresses: []netip.Addr{global}, Key: bytes.Repeat([]byte{7}, 32), Port: 6473, Segments: []Segment{
		{Segment: addressing.Segment{Prefix: netip.PrefixFrom(peering, 128), Path: addressing.Path{"R3", "N3"}, Peer: "R2"}, Priority: 10, Down: true},
		{Segment: addressing.Segment{Prefix: netip.PrefixFrom(global, 128), Path: addressing.Path{"B1", "R3", "N3"}}, Priority: 20},
	}}
}

func TestBadSegmentsHideNoGoodOnes(t *testing.T) {
	records := alice().Records(time.Minute)
	for _, text := range []string{
		`0 elsewhere.`, `5 . key65280="B1/N3"`, `5 . ipv6hint=3fff::1`, `5 . ipv6hint=3fff::1 key65280="B1/\027[2J"`,
		`5 . ipv6hint=fd00::1 key65280="R3/N3" key65282="R2"`, `5 . ipv6hint=::1 key65280="B1"`,
	} {
		record, err := dns.NewRR("_nira.alice.nira.test. SVCB " + text)
		if err != nil {
			t.Fatal(err)
		}
		records = append(records, record)
	}
	if got := parseHost("alice.nira.test", records); !reflect.DeepEqual(got, alice()) {
		t.Errorf("got %+v", got)
	}
}

func TestADomainsPrefixesAreRightOrAbsent(t *testing.T) {
	const global, peering = `ipv6hint=3fff:1:3100::1 key65280="B1/R3/N3"`, `ipv6hint=fdf0:1413:668c:8800::1 key65280="R3/N3" key65282="R2"`
	for _, c := range []struct{ segment, lengths, held, lan string }{
		{global, "40,64", "3fff:1:3100::/40", "3fff:1:3100::/64"},
		{global, "96,96", "3fff:1:3100::/96", "3fff:1:3100::/96"},
		{peering, "53,64", "fdf0:1413:668c:8800::/53", "fdf0:1413:668c:8800::/64"},
		{peering, "48,64", "", ""}, // the peer's half too
		{global, "0,64", "", ""},
		{global, "64,40", "", ""},
		{global, "40,97", "", ""},
		{global, "40", "", ""},
		{global, ",64", "", ""},
		{global, "+40,64", "", ""},
		{global, "296,64", "", ""},
		{global, "40,64,80", "", ""},
	} {
		record, err := dns.NewRR(`_nira.n3.nira.test. SVCB 10 . ` + c.segment + ` key65285="` + c.lengths + `"`)
		if err != nil {
			t.Fatal(err)
		}
		held, _ := netip.ParsePrefix(c.held)
		lan, _ := netip.ParsePrefix(c.lan)
		h := parseHost("n3.nira.test", []dns.RR{record})
		if len(h.Segments) != 1 || h.Segments[0].Held != held || h.Segments[0].LAN != lan {
			t.Errorf("%s gave %+v", c.lengths, h.Segments)
		} else if again := parseHost(h.Name, h.Records(0)); !reflect.DeepEqual(again, h) {
			t.Errorf("%+v came back as %+v", h, again)
		}
	}
}

func FuzzRecords(f *testing.F) {
	seed, _ := (&dns.Msg{Answer: alice().Records(time.Minute)}).Pack()
	f.Add(seed)
	domain := alice()
	domain.Segments[1].Held, domain.Segments[1].LAN = netip.MustParsePrefix("3fff:1:3100::/40"), netip.MustParsePrefix("3fff:1:3100::/64")
	seed, _ = (&dns.Msg{Answer: domain.Records(time.Minute)}).Pack()
	f.Add(seed)
	f.Fuzz(func(t *testing.T, wire []byte) {
		var m dns.Msg
		if m.Unpack(wire) != nil {
			return
		}
		h := parseHost("a", m.Answer)
		for _, s := range h.Segments {
			if err := s.Validate(); err != nil {
				t.Fatal(err)
			} else if s.Held.IsValid() && (!addressing.Covers(s.Held, s.LAN) || !addressing.Covers(s.LAN, s.Prefix)) {
				t.Fatalf("got %+v", s)
			}
		}
		if again := parseHost("a", h.Records(0)); len(again.Segments) != len(h.Segments) {
			t.Fatalf("%+v came back as %+v", h, again)
		}
	})
}
