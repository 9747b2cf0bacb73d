package nrls

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/testbed"
)

const zoneText = "$TTL 300\n@ SOA ns hostmaster 1 3600 600 86400 60\n@ NS ns\nns AAAA ::1\n"

type testServer struct {
	t       *testing.T
	folder  string
	address netip.AddrPort
	key     Key
	stop    func()
}

// Each server has a loopback address of its own, so that its port is free for both protocols.
func startServer(t *testing.T) *testServer {
	s := &testServer{t: t, folder: t.TempDir(), address: testbed.Loopback()}
	if _, err := keys.CreateTSIG(s.path("keys"), "Alice.nira.test"); err != nil {
		t.Fatal(err)
	}
	list, _ := keys.LoadTSIG(s.path("keys"))
	s.key = Key(list[0])
	testbed.Write(t, s.path("zone"), zoneText)
	testbed.Write(t, s.path("config"), fmt.Sprintf("listen: [%q]\ndata: .\nsocket: sock\nkey_file: keys\nzones: [{name: nira.test, file: zone}]\n", s.address))
	s.start()
	t.Cleanup(func() { s.stop() })
	return s
}

func (s *testServer) path(file string) string { return filepath.Join(s.folder, file) }

func (s *testServer) start() {
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan struct{})
	go func() {
		defer close(done)
		if err := Run(ctx, s.path("config"), slog.New(slog.DiscardHandler)); err != nil {
			s.t.Error(err)
		}
	}()
	s.stop = func() { cancel(); <-done }
	testbed.Eventually(s.t, func() error { _, err := api.NewClient(s.path("sock")).Status(ctx); return err })
}

func (s *testServer) publish(h Host) error {
	return new(Client).Publish(s.t.Context(), s.address, "nira.test", s.key, h)
}

func (s *testServer) dig(args string) string {
	testbed.Need(s.t, "dig")
	out, _ := exec.Command("dig", append(strings.Fields(args), "@"+s.address.Addr().String(), "-p", fmt.Sprint(s.address.Port()))...).CombinedOutput()
	return string(out)
}

func (s *testServer) nsupdate(keyFile, script string) string {
	testbed.Need(s.t, "nsupdate")
	command := exec.Command("nsupdate")
	if keyFile != "" {
		command.Args = append(command.Args, "-k", s.path(keyFile))
	}
	command.Stdin = strings.NewReader(fmt.Sprintf("server %s %d\nzone nira.test\n%s\nsend\n", s.address.Addr(), s.address.Port(), script))
	out, _ := command.CombinedOutput()
	return string(out)
}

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
	testbed.Contains(t, s.dig("+short SOA nira.test"), " 2 3600") // the same records again change nothing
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
	testbed.Contains(t, s.nsupdate("forged", add), "BADSIG")
	testbed.Contains(t, s.nsupdate("keys", add+"\nupdate add bob.nira.test 60 AAAA 3fff::1"), "REFUSED")
	testbed.Contains(t, s.nsupdate("keys", "prereq yxdomain alice.nira.test\n"+add), "NXDOMAIN")
	testbed.Contains(t, s.dig("AAAA www.alice.nira.test"), "NXDOMAIN")

	if out := s.nsupdate("keys", "prereq nxdomain alice.nira.test\n"+add); out != "" {
		t.Fatal(out)
	}
	testbed.Contains(t, s.dig("AAAA www.alice.nira.test"), "3fff::1")
	testbed.Contains(t, s.dig("AAAA alice.nira.test"), "NOERROR") // it has a name below it
	s.nsupdate("keys", "update delete www.alice.nira.test")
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
		Sources: func(netip.Addr) []netip.Addr {
			return []netip.Addr{netip.IPv6Loopback(), netip.MustParseAddr("127.0.0.1")}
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
	for tail, want := range map[string]string{
		"www AAAA 3fff:::1\nok AAAA ::1\n": "zone, line 5: bad AAAA",
		"\nexample.org. AAAA ::1\n":        "zone, line 6: example.org. is outside the zone",
		"www CNAME ns\n":                   "zone, line 5: aliases",
	} {
		testbed.Write(t, s.path("zone"), zoneText+tail)
		testbed.Contains(t, fmt.Sprint(Check(s.path("config"))), want)
	}
	_ = os.Remove(s.path("zone"))
	testbed.Contains(t, fmt.Sprint(Check(s.path("config"))), "zone: no such file")
}
