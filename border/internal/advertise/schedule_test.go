package advertise

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"testing"
	"time"

	"github.com/mdlayher/ndp"
)

func lan(n int) Prefix { return Prefix{Prefix: netip.MustParsePrefix(fmt.Sprintf("3fff:%d::/64", n))} }

func said(s *Schedule, now time.Time) string {
	ra := s.Advertisement(now)
	text := ra.RouterLifetime.String()
	for _, option := range ra.Options {
		switch o := option.(type) {
		case *ndp.PrefixInformation:
			text += fmt.Sprint(", ", o.Prefix, " ", o.PreferredLifetime, " ", o.ValidLifetime)
		case *ndp.RecursiveDNSServer:
			text += fmt.Sprint(", ", o.Servers, " ", o.Lifetime)
		}
	}
	return text
}

func TestWhatHasGoneIsTakenBackAcrossARestart(t *testing.T) {
	now, s := time.Unix(1e9, 0), &Schedule{}
	expect := func(want string) {
		t.Helper()
		if got := said(s, now); got != want {
			t.Fatalf("it says %s\nand not %s", got, want)
		}
	}
	failed, withdrawn := lan(2), lan(3)
	failed.Deprecated, withdrawn.Ends = true, now.Add(time.Minute)
	s.Set(now, Offer{true, []Prefix{lan(1), failed, withdrawn}, []netip.Addr{netip.MustParseAddr("3fff:1::1")}})
	expect("30m0s, 3fff:1:: 45m0s 1h30m0s, 3fff:2:: 0s 1h30m0s, 3fff:3:: 0s 1m0s, [3fff:1::1] 30m0s")

	stored, _ := json.Marshal(s.Memory)
	if s = (&Schedule{}); json.Unmarshal(stored, &s.Memory) != nil || !s.Set(now, Offer{}) {
		t.Fatalf("%s was not restored", stored)
	}
	expect("0s, 3fff:1:: 0s 0s, 3fff:2:: 0s 0s, 3fff:3:: 0s 0s, [3fff:1::1] 0s")
	if s.Set(now.Add(validFor), Offer{}); !s.Silent() {
		t.Errorf("it still has %+v", s.Memory)
	}
}

func TestNewsIsRepeatedAndNeverSoonerThanTheGap(t *testing.T) {
	start, s := time.Unix(1e9, 0), &Schedule{}
	var sent []time.Duration
	for at := time.Duration(0); at < minInterval; at += time.Second {
		s.Set(start.Add(at), Offer{Router: true, Prefixes: []Prefix{lan(int(min(at/time.Second, 1)))}})
		if at == time.Minute {
			s.Solicited()
		}
		if due, _ := s.Due(start.Add(at)); due {
			sent = append(sent, at)
		}
	}
	if fmt.Sprint(sent) != "[0s 3s 6s 9s 1m0s]" {
		t.Errorf("it was sent at %v", sent)
	}
}

func TestTheLargestAdvertisementFitsAnyLink(t *testing.T) {
	now, s := time.Unix(1e9, 0), &Schedule{}
	for round := range 3 {
		offer := Offer{Router: true}
		for i := range 64 {
			p := lan(100*round + i)
			offer.Prefixes, offer.Resolvers = append(offer.Prefixes, p), append(offer.Resolvers, p.Addr().Next())
		}
		s.Set(now, offer)
	}
	const header, linkAddress = 40, 8
	if packet, err := ndp.MarshalMessage(s.Advertisement(now)); err != nil || header+len(packet)+linkAddress > 1280 {
		t.Errorf("%d bytes, and %v", len(packet), err)
	}
}
