package nrls

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/testbed"
)

func TestAnEditAndTheUpdatesBothHold(t *testing.T) {
	s := newServer(t)
	testbed.Write(t, s.path("zone"), zoneText+"www AAAA 3fff::1\nwww AAAA 3fff::2\nold TXT old\n")
	s.serve("{name: nira.test, file: zone}")
	s.update("delete www.nira.test AAAA 3fff::1", "add www.nira.test 300 AAAA 3fff::3", "add alias.nira.test 300 CNAME www.nira.test")
	testbed.Write(t, s.path("zone"), zoneText+"www AAAA 3fff::1\nwww AAAA 3fff::4\nalias TXT clash\n")
	s.reload()
	check := func() {
		t.Helper()
		s.expect("www.nira.test AAAA", "NOERROR [www.nira.test. 300 IN AAAA 3fff::3 www.nira.test. 300 IN AAAA 3fff::4]")
		s.expect("old.nira.test TXT", "NXDOMAIN []")
		s.expect("alias.nira.test TXT", "NOERROR [alias.nira.test. 300 IN CNAME www.nira.test.]")
		testbed.Contains(t, s.ask("nira.test SOA"), " 3 3600")
		testbed.Contains(t, s.log(), "an update hides", "name=alias.nira.test.")
	}
	check()
	s.stop()
	s.start()
	check()
	s.update("delete alias.nira.test CNAME")
	s.expect("alias.nira.test TXT", `NOERROR [alias.nira.test. 300 IN TXT "clash"]`)

	testbed.Write(t, s.path("zone"), zoneText+"\nbroken AAAA x\n")
	_, err := s.Reload(t.Context())
	_, unhealthy := s.Health(t.Context())
	testbed.Contains(t, fmt.Sprint(err), "zone, line 6")
	testbed.Contains(t, fmt.Sprint(unhealthy), "zone, line 6")
	testbed.Contains(t, s.ask("www.nira.test AAAA"), "3fff::4")

	testbed.Write(t, s.path("zone"), strings.Replace(zoneText, " 1 ", " 2026 ", 1))
	s.configure("{name: nira.test, file: zone}, {name: more.test, file: zone}")
	s.reload()
	testbed.Contains(t, s.ask("nira.test SOA")+s.ask("ns.more.test AAAA"), " 2026 3600", "::1")
	if _, err := s.Health(t.Context()); err != nil {
		t.Error(err)
	}
}

func TestUpdatesFollowTheRFC(t *testing.T) {
	s := startServer(t)
	s.update("add a.nira.test 60 A 192.0.2.1", "add a.nira.test 60 CNAME b.nira.test", "add c.nira.test 60 CNAME a.nira.test", "add c.nira.test 60 TXT no",
		"add c.nira.test 60 CNAME ns.nira.test", "delete nira.test", "delete nira.test NS ns.nira.test", "add nira.test 60 SOA ns. h. 0 1 1 1 1")
	s.expect("a.nira.test CNAME", "NOERROR []")
	s.expect("c.nira.test TXT", "NOERROR [c.nira.test. 60 IN CNAME ns.nira.test.]")
	s.expect("nira.test NS", "NOERROR [nira.test. 300 IN NS ns.nira.test.]")
	for prerequisite, want := range map[string]string{
		"yxrrset a.nira.test A 192.0.2.2": "NXRRSET", "yxrrset a.nira.test TXT": "NXRRSET", "nxrrset a.nira.test A": "YXRRSET",
		"nxdomain a.nira.test": "YXDOMAIN", "yxdomain a.example.org": "NOTZONE",
	} {
		testbed.Contains(t, s.nsupdate("nira.key", "prereq "+prerequisite+"\nupdate delete a.nira.test"), want)
	}
	if out := s.nsupdate("nira.key", "prereq yxrrset a.nira.test A 192.0.2.1\nupdate add nira.test 60 SOA ns. h. 77 1 2 3 4"); out != "" {
		t.Error(out)
	}
	s.update("add sub.nira.test 60 NS ns.sub.nira.test", "add ns.sub.nira.test 60 AAAA 3fff::53")
	s.stop()
	s.start()
	s.expect("nira.test SOA", "NOERROR [nira.test. 60 IN SOA ns. h. 78 1 2 3 4]")
	testbed.Contains(t, s.dig("www.sub.nira.test"), "flags: qr rd;", "3fff::53")
}

// Each client makes the name only if it is absent, so one of them must win.
func TestUpdatesInOneCommitSeeEachOther(t *testing.T) {
	s := startServer(t)
	var clients sync.WaitGroup
	codes := make([]int, 50)
	for i := range codes {
		clients.Go(func() {
			m := new(dns.Msg).SetUpdate("nira.test.")
			record, _ := dns.NewRR(fmt.Sprintf("alice.nira.test. 60 TXT %d", i))
			m.NameNotUsed([]dns.RR{record})
			m.Insert([]dns.RR{record})
			client := dns.Client{Net: "tcp", Timeout: time.Minute, TsigSecret: map[string]string{s.key.Name: s.key.Secret}}
			if reply, _, err := client.Exchange(m.SetTsig(s.key.Name, s.key.Algorithm, 300, 0), s.address.String()); err == nil && reply.Rcode == 0 {
				codes[i] = 1
			}
		})
	}
	if clients.Wait(); strings.Count(fmt.Sprint(codes), "1") != 1 || strings.Count(s.ask("alice.nira.test TXT"), "TXT") != 1 {
		t.Errorf("winners: %v", codes)
	}
}

func TestALeaseEndsEvenAcrossARestart(t *testing.T) {
	s := startServer(t)
	s.update("add alice.nira.test 60 TXT kept")
	for _, lease := range []time.Duration{time.Second, time.Hour} {
		if err := (&Client{Lease: lease}).Publish(t.Context(), s.address, "nira.test", s.key, alice()); err != nil {
			t.Fatal(err)
		}
	}
	brief := alice()
	brief.Name = "brief.alice.nira.test"
	_ = (&Client{Lease: time.Second}).Publish(t.Context(), s.address, "nira.test", s.key, brief)
	s.until("brief.alice.nira.test AAAA", "NXDOMAIN")
	testbed.Contains(t, s.log(), "lease ended")
	testbed.Contains(t, s.ask("alice.nira.test AAAA"), "3fff:") // renewed
	_ = (&Client{Lease: time.Second}).Publish(t.Context(), s.address, "nira.test", s.key, alice())
	s.stop()
	s.start()
	s.until("_nira.alice.nira.test SVCB", "NXDOMAIN")
	s.expect("alice.nira.test AAAA", "NOERROR []")
	testbed.Contains(t, s.ask("alice.nira.test TXT"), "kept")
}

func TestRevokeBackUpAndRestore(t *testing.T) {
	s, ctx := startServer(t), t.Context()
	var backup bytes.Buffer
	enrolled := api.Key{Algorithm: dns.HmacSHA256, Secret: "YSBzZWNvbmQgc2VjcmV0IGtleQ=="}
	testbed.Contains(t, fmt.Sprint(s.Enrol(ctx, "alice.nira.test", enrolled)), "has another key")
	testbed.Contains(t, fmt.Sprint(s.Enrol(ctx, "bob.example.org", enrolled)), "no zone")
	if err := errors.Join(s.publish(alice()), s.Enrol(ctx, "pet.alice.nira.test", enrolled)); err != nil {
		t.Fatal(err)
	}
	s.update("add pet.alice.nira.test 60 TXT cat")
	if err := errors.Join(s.Backup(ctx, &backup), s.Revoke(ctx, "alice.nira.test")); err != nil {
		t.Fatal(err)
	}
	s.reload() // the key is still in the file
	s.expect("_nira.alice.nira.test SVCB", "NXDOMAIN []")
	testbed.Contains(t, s.ask("pet.alice.nira.test TXT"), "cat")
	testbed.Contains(t, fmt.Sprint(s.publish(alice())), "NOTAUTH")

	for _, bad := range [][]byte{nil, []byte("text"), backup.Bytes()[:backup.Len()/2]} {
		_, err := s.Restore(ctx, bytes.NewReader(bad))
		testbed.Contains(t, fmt.Sprint(err), "it is no backup")
	}
	s.update("add later.nira.test 60 TXT later")
	for server, serial := range map[*testServer]uint32{s: 6, startServer(t): 4} {
		if zones, err := server.Restore(ctx, bytes.NewReader(backup.Bytes())); err != nil || zones.Zones[0].Serial != serial {
			t.Fatal(zones, err)
		}
		server.stop()
		server.start()
		server.expect("later.nira.test TXT", "NXDOMAIN []")
		testbed.Contains(t, server.ask("alice.nira.test AAAA"), "3fff:")
		if err := errors.Join(server.publish(alice()), server.Revoke(ctx, "pet.alice.nira.test")); err != nil {
			t.Error(err)
		}
	}
}

func TestALockedOrShortDatabaseIsLeftAlone(t *testing.T) {
	s := startServer(t)
	second := Server{Zones: []string{"testdata/awkward.zone"}, Listen: []netip.AddrPort{testbed.Loopback()}, Data: s.folder}
	testbed.Contains(t, fmt.Sprint(second.Run(t.Context(), slog.New(slog.DiscardHandler))), s.path("nrls.db")+" is locked")
	s.stop()
	whole, _ := os.ReadFile(s.path("nrls.db"))
	testbed.Write(t, s.path("nrls.db"), string(whole[:3*4096]))
	testbed.Contains(t, fmt.Sprint(second.Run(t.Context(), slog.New(slog.DiscardHandler))), s.path("nrls.db"), "cannot be used")
	if after, _ := os.ReadFile(s.path("nrls.db")); !bytes.Equal(after, whole[:3*4096]) {
		t.Error("the file was changed")
	}
}

func TestAMisspeltOriginDropsNoZone(t *testing.T) {
	s := newServer(t)
	testbed.Write(t, s.path("zone"), "$ORIGIN nira.test.\n"+zoneText)
	s.serve("{file: zone}")
	for text, want := range map[string]string{"$ORIGIN nria.test.\n" + zoneText: "now has nria.test.", "$ORIGIN nira.test.\nbroken\n": "line 2"} {
		testbed.Write(t, s.path("zone"), text)
		_, err := s.Reload(t.Context())
		testbed.Contains(t, fmt.Sprint(err, s.ask("ns.nira.test AAAA")), want, "::1")
	}
}
