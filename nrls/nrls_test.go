package nrls

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"reflect"
	"strings"
	"testing"

	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/testbed"
)

func TestAnUpdateOutlivesARestartAndAnEditOfTheZoneFile(t *testing.T) {
	s := startServer(t)
	if err := s.publish(alice()); err != nil {
		t.Fatal(err)
	}
	s.stop()
	testbed.Write(t, s.path("zone"), zoneText+"www AAAA 3fff::80\n")
	s.start()
	client := &Client{Servers: []netip.AddrPort{s.address}}
	if got, err := client.Lookup(t.Context(), "alice.nira.test"); err != nil || !reflect.DeepEqual(got, alice()) {
		t.Errorf("got %+v, %v", got, err)
	}
	if got, err := client.Lookup(t.Context(), "www.nira.test"); err != nil || len(got.Addresses) != 1 || got.Key != nil {
		t.Errorf("got %+v, %v", got, err)
	}
	if _, err := client.Lookup(t.Context(), "carol.nira.test"); !errors.Is(err, ErrUnknownName) {
		t.Errorf("got %v", err)
	}
	_ = s.publish(alice())
	testbed.Contains(t, s.dig("+short SOA nira.test"), " 3 3600") // an update and an edit; the same records again change nothing
}

func TestALookupTakesAFinalDotAndBlamesNoServerForABadName(t *testing.T) {
	s := startServer(t)
	if err := s.publish(alice()); err != nil {
		t.Fatal(err)
	}
	client := &Client{Servers: []netip.AddrPort{s.address}}
	if got, err := client.Lookup(t.Context(), "alice.nira.test."); err != nil || !reflect.DeepEqual(got, alice()) {
		t.Errorf("got %+v, %v", got, err)
	}
	for _, name := range []string{"alice..nira.test", strings.Repeat("a", 64) + ".nira.test"} {
		if _, err := client.Lookup(t.Context(), name); !errors.Is(err, ErrUnknownName) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestAnswersAsDigSeesThem(t *testing.T) {
	s, many := startServer(t), alice()
	for i := range 62 {
		segment := many.Segments[1]
		segment.Priority = uint16(30 + i)
		many.Segments = append(many.Segments, segment)
	}
	if err := s.publish(many); err != nil {
		t.Fatal(err)
	}
	testbed.Contains(t, s.dig("AAAA aLiCe.nira.test"), "flags: qr aa", "aLiCe.nira.test.\t30\tIN\tAAAA\t3fff:1:3100::1:1")
	testbed.Contains(t, s.dig("A alice.nira.test"), "status: NOERROR", "ANSWER: 0, AUTHORITY: 1", "60\tIN\tSOA")
	testbed.Contains(t, s.dig("AAAA carol.nira.test"), "status: NXDOMAIN")
	testbed.Contains(t, s.dig("AAAA example.org"), "status: REFUSED")
	testbed.Contains(t, s.dig("+noedns +ignore SVCB _nira.alice.nira.test"), "flags: qr aa tc")
	testbed.Contains(t, s.dig("+noedns SVCB _nira.alice.nira.test"), "ANSWER: 64", `key65280="R3/N3"`, `key65282="R2"`)
	if got, err := (&Client{Servers: []netip.AddrPort{s.address}}).Lookup(t.Context(), "alice.nira.test"); len(got.Segments) != 64 {
		t.Errorf("the client got %d segments: %v", len(got.Segments), err)
	}
}

func TestAKeyChangesOnlyItsOwnNames(t *testing.T) {
	s := startServer(t)
	_, _ = keys.CreateTSIG(s.path("forged"), "alice.nira.test")
	const add = "update add www.alice.nira.test 60 AAAA 3fff::1"
	testbed.Contains(t, s.nsupdate("", add), "REFUSED")
	testbed.Contains(t, s.nsupdate("forged", add), "BADSIG", "tsig indicates error")
	testbed.Contains(t, s.nsupdate("alice.key", add+"\nupdate add bob.nira.test 60 AAAA 3fff::1"), "REFUSED")
	testbed.Contains(t, s.nsupdate("alice.key", "prereq yxdomain alice.nira.test\n"+add), "NXDOMAIN")
	testbed.Contains(t, s.dig("AAAA www.alice.nira.test"), "NXDOMAIN")

	if out := s.nsupdate("alice.key", "prereq nxdomain alice.nira.test\n"+add); out != "" {
		t.Fatal(out)
	}
	testbed.Contains(t, s.dig("AAAA www.alice.nira.test"), "3fff::1")
	testbed.Contains(t, s.dig("AAAA alice.nira.test"), "NOERROR") // it has a name below it
	s.nsupdate("alice.key", "update delete www.alice.nira.test")
	testbed.Contains(t, s.dig("AAAA alice.nira.test"), "NXDOMAIN")

	s.key.Secret = "Zm9yZ2Vk"
	testbed.Contains(t, fmt.Sprint(s.publish(alice())), "NOTAUTH", "the key alice.nira.test.")
}

func TestTheClientFailsOverAndCaches(t *testing.T) {
	s, silent := startServer(t), testbed.Loopback()
	hole, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(silent))
	if err != nil || s.publish(alice()) != nil {
		t.Fatal(err)
	}
	client := &Client{
		Servers: []netip.AddrPort{silent, testbed.Loopback(), s.address},
		// The first source is not ours, as when an address has just gone.
		Routes: func(h Host) []Route {
			return []Route{{netip.IPv6Loopback(), h.Addresses[0]}, {netip.MustParseAddr("127.0.0.1"), h.Addresses[0]}}
		},
	}
	segments := func() int {
		h, err := client.Lookup(t.Context(), "alice.nira.test")
		if err != nil {
			t.Fatal(err)
		}
		return len(h.Segments)
	}
	segments()
	fewer := alice()
	fewer.Segments = fewer.Segments[:1]
	if _ = s.publish(fewer); segments() != 2 {
		t.Error("the answer was not cached")
	}
	if client.Expire("alice.nira.test"); segments() != 1 {
		t.Error("the expired answer was used")
	}
	s.stop()
	_ = hole.Close()
	if client.Expire("alice.nira.test"); segments() != 1 {
		t.Error("the stale answer was not used")
	}
	_, err = client.Lookup(t.Context(), "bob.nira.test")
	testbed.Contains(t, fmt.Sprint(err), "bob.nira.test", "no NRLS server")
}

func TestAWrongZoneFileNamesItsLine(t *testing.T) {
	s := startServer(t)
	testbed.Write(t, s.path("more"), "fine A 192.0.2.1\nwrong A 192.0.2\n")
	for tail, want := range map[string]string{
		"www AAAA 3fff:::1\nok AAAA ::1\n": "zone, line 5: bad AAAA",
		"\nexample.org. AAAA ::1\n":        "zone, line 6: example.org. is outside the zone",
		"ns CNAME www\n":                   "zone, line 5: ns.nira.test. cannot have this CNAME record beside its AAAA",
		"bare A\nfine AAAA ::1\n":          "zone, line 5",
		"\n$INCLUDE more\n":                "more, line 2: bad A",
	} {
		testbed.Write(t, s.path("zone"), zoneText+tail)
		testbed.Contains(t, fmt.Sprint(Check(s.path("config"))), want)
	}
	_ = os.Remove(s.path("zone"))
	testbed.Contains(t, fmt.Sprint(Check(s.path("config"))), "zone: no such file")
}
