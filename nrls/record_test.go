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
		{addressing.Segment{Prefix: netip.PrefixFrom(peering, 128), Path: addressing.Path{"R3", "N3"}, Peer: "R2"}, 10, true, nil},
		{addressing.Segment{Prefix: netip.PrefixFrom(global, 128), Path: addressing.Path{"B1", "R3", "N3"}}, 20, false, nil},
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

func FuzzRecords(f *testing.F) {
	seed, _ := (&dns.Msg{Answer: alice().Records(time.Minute)}).Pack()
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
			}
		}
		if again := parseHost("a", h.Records(0)); len(again.Segments) != len(h.Segments) {
			t.Fatalf("%+v came back as %+v", h, again)
		}
	})
}
