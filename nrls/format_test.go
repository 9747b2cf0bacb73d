package nrls

import (
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nira/nira/internal/compat"
	"github.com/nira/nira/internal/store"
	"github.com/nira/nira/internal/testbed"
)

// The sample is a backup, which is a copy of the database.
func TestTheSampleServesItsUpdatesAndKeysAsADatabaseAndAsABackup(t *testing.T) {
	for _, restored := range []bool{false, true} {
		s, sample := newServer(t), compat.Text(t, 1, "nrls.db")
		if testbed.Write(t, s.path("zone"), compat.Text(t, 1, "zone")); !restored {
			testbed.Write(t, s.path("nrls.db"), sample)
		}
		if s.serve("{name: nira.test, file: zone, sign: true}"); restored {
			if _, err := s.Restore(t.Context(), strings.NewReader(sample)); err != nil {
				t.Fatal(err)
			}
		}
		client := &Client{Servers: []netip.AddrPort{s.address}}
		carol, err := client.Lookup(t.Context(), "carol.nira.test")
		if err != nil || len(carol.Addresses) != 1 || len(carol.Segments) != 1 || carol.Segments[0].Path.Join("/") != "B1/R1/N1" {
			t.Errorf("restored %v: got %+v, %v", restored, carol, err)
		}
		key := Key{"carol.nira.test.", "hmac-sha256.", "sBLv+Ocb4gimE3nrhNMgpFVXIpEd6O0tITeLNHPdViM="}
		if err := client.Publish(t.Context(), s.address, "nira.test", key, carol); err != nil {
			t.Errorf("restored %v: the enrolled key fails: %v", restored, err)
		}
		if zoneKey, _ := os.ReadFile(s.path("nira.test.dnssec.pem")); string(zoneKey) != compat.Text(t, 1, "nira.test.dnssec.pem") {
			t.Errorf("restored %v: the zone has another key", restored)
		}
	}
}

func TestALaterBackupIsRefusedAndChangesNothing(t *testing.T) {
	s, folder := startServer(t), compat.Samples(t, 1)
	db, err := store.Open(folder, "nrls")
	if err != nil || db.Write(store.Put("meta", "format", 2)) != nil || s.publish(alice()) != nil {
		t.Fatal("setting up: ", err)
	}
	db.Close()
	later, _ := os.ReadFile(filepath.Join(folder, "nrls.db"))
	if _, err := s.Restore(t.Context(), strings.NewReader(string(later))); err == nil || !strings.HasSuffix(err.Error(), "upgrade nira") {
		t.Errorf("got %v", err)
	}
	testbed.Contains(t, s.dig("+short AAAA alice.nira.test"), "3fff:1:3100::1:1")
}

func TestARecordWithAnUnknownMandatoryKeyIsNotUsed(t *testing.T) {
	const segment = ` ipv6hint=3fff:1::1 key65280="B1" key65299="new"` + "\n"
	s := newServer(t)
	testbed.Write(t, s.path("zone"), zoneText+"later AAAA 3fff:1::1\n_nira.later SVCB 10 . mandatory=key65299"+segment+
		"_nira.both SVCB 10 . mandatory=key65299"+segment+"_nira.both SVCB 20 . mandatory=ipv6hint,key65280"+segment)
	s.serve("{name: nira.test, file: zone}")
	client := &Client{Servers: []netip.AddrPort{s.address}}
	if got, err := client.Lookup(t.Context(), "both.nira.test"); err != nil || len(got.Segments) != 1 || got.Segments[0].Priority != 20 {
		t.Errorf("got %+v, %v", got, err)
	}
	if got, err := client.Lookup(t.Context(), "later.nira.test"); err == nil || !strings.HasSuffix(err.Error(), "upgrade nira") {
		t.Errorf("got %+v, %v", got, err)
	}
}
