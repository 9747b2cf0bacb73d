package server

import (
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"path/filepath"
	"strings"
	"testing"

	"github.com/miekg/dns"
	"golang.org/x/time/rate"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/dnsserver"
	"github.com/nira/nira/internal/store"
	"github.com/nira/nira/nrls/internal/ratelimit"
)

func newService(t testing.TB, limit int, sign bool) (*server, dnsserver.Service) {
	cfg := &config.NRLS{Zones: []config.Zone{{File: "../../testdata/awkward.zone", Sign: sign}}, RateLimit: &limit, Daemon: config.Daemon{Data: t.TempDir()}}
	s := &server{started: cfg, log: slog.New(slog.DiscardHandler), refusals: rate.NewLimiter(0, 0), limiter: ratelimit.New(), signing: newSigning()}
	var err error
	if s.db, err = store.Open(t.TempDir(), "nrls"); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.db.Close)
	if s.api, err = api.Listen(filepath.Join(t.TempDir(), "sock"), "nrls", s.status); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.api.Close)
	s.keys = &keyring{db: s.db}
	s.catalogue.Store(&catalogue{})
	s.addMetrics()
	if err := s.apply(cfg, nil); err != nil {
		t.Fatal(err)
	}
	return s, s.service()
}

func query(name string, kind uint16, edns bool) []byte {
	m := new(dns.Msg).SetQuestion(name+"awkward.test.", kind)
	if edns {
		m.SetEdns0(4096, true).IsEdns0().Option = []dns.EDNS0{&dns.EDNS0_COOKIE{Code: dns.EDNS0COOKIE, Cookie: "0102030405060708"}}
	}
	wire, _ := m.Pack()
	return wire
}

// Whatever the bytes, the fast path declines them or says what miekg/dns does.
func FuzzTheFastPath(f *testing.F) { fuzzFastPath(f, false) }

func FuzzTheSignedFastPath(f *testing.F) { fuzzFastPath(f, true) }

func fuzzFastPath(f *testing.F, sign bool) {
	s, service := newService(f, 0, sign)
	s.signing.datagrams.SetLimit(rate.Inf)
	for _, z := range s.catalogue.Load().sorted() {
		_, all := z.Snapshot()
		for _, owned := range all {
			name := strings.ToUpper(strings.TrimSuffix(owned.Name.String(), "awkward.test."))
			for _, kind := range []uint16{dns.TypeA, dns.TypeNS, dns.TypeSOA, dns.TypeMX, dns.TypeTXT, dns.TypeDS, dns.TypeRRSIG, dns.TypeANY} {
				f.Add(query(name, kind, false), false)
				f.Add(query("x."+name, kind, true), kind == dns.TypeTXT)
			}
		}
	}
	shortcut := service.Shortcut()
	f.Fuzz(func(t *testing.T, message []byte, stream bool) {
		slow := service.Respond(context.Background(), message, stream)
		fast, ok := shortcut.Answer(message, nil, netip.IPv6Loopback(), stream)
		if !ok {
			return
		}
		var got, want dns.Msg
		if got.Unpack(fast) != nil || want.Unpack(slow) != nil || !strings.EqualFold(got.String(), want.String()) || got.Question[0] != want.Question[0] {
			t.Fatalf("the fast path says\n%v\nand the library\n%v", &got, &want)
		}
	})
}

func TestCommonQueriesAllocateNothing(t *testing.T) {
	expectNoAllocation(t, false,
		query("NS.", dns.TypeAAAA, false), query("_nira.ns.", dns.TypeSVCB, true), query("absent.", dns.TypeA, true), query("ns.", dns.TypeA, false),
		query("x.wild.", dns.TypeA, false), query("one.", dns.TypeA, false), query("www.child.", dns.TypeA, true))
}

func expectNoAllocation(t *testing.T, sign bool, messages ...[]byte) {
	_, service := newService(t, 1_000_000, sign)
	shortcut, buffer, from := service.Shortcut(), make([]byte, 0, dnsserver.UDPSize), netip.MustParseAddr("3fff::1")
	for _, message := range messages {
		if n := testing.AllocsPerRun(100, func() {
			if reply, ok := shortcut.Answer(message, buffer, from, false); !ok || len(reply) <= len(message) {
				t.Fatalf("%q was not answered", message)
			}
			shortcut.Flush()
		}); n > 0 {
			t.Errorf("%q allocates %v times", message, n)
		}
	}
}

func TestTheRateLimit(t *testing.T) {
	for _, c := range []struct {
		from, name string // with a number in each
		stream     bool
		limited    bool
	}{
		{"3fff::%d", "absent%d.", false, true}, {"3fff::%d", "x%d.wild.", false, true}, {"192.0.2.%d", "x%d.child.", false, true},
		{"3fff:%d::", "absent%d.", false, false}, {"127.0.0.%d", "absent%d.", false, false}, {"3fff::%d", "absent%d.", true, false},
	} {
		_, service := newService(t, 5, false)
		shortcut, whole, slipped := service.Shortcut(), 0, 0
		for i := range 200 {
			reply, _ := shortcut.Answer(query(fmt.Sprintf(c.name, i), dns.TypeA, true), nil, netip.MustParseAddr(fmt.Sprintf(c.from, i)), c.stream)
			if m := new(dns.Msg); m.Unpack(reply) == nil && m.Truncated {
				slipped++
			} else if reply != nil {
				whole++
			}
		}
		if c.limited && (whole < 5 || whole > 100 || slipped < 50 || slipped > 100) || !c.limited && whole != 200 {
			t.Errorf("%+v: %d whole replies, and %d truncated", c, whole, slipped)
		}
	}
}
