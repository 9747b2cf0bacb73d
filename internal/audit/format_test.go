package audit

import (
	"errors"
	"path/filepath"
	"testing"

	"github.com/nira/nira/internal/compat"
	"github.com/nira/nira/internal/format"
	"github.com/nira/nira/internal/testbed"
	"github.com/nira/nira/internal/trust"
)

func TestTheSamplesOfARingAreGenuine(t *testing.T) {
	roots, err := trust.LoadRoots(compat.Sample(t, 1, "roots.pem"))
	if err != nil {
		t.Fatal(err)
	}
	if r, err := Verify(roots, []string{compat.Sample(t, 1, "ring.json")}); err != nil || r.Genuine != 12 || r.Err() != nil {
		t.Errorf("the export gives %+v, %v", r, err)
	}
	for _, entry := range compat.Bucket[Entry](t, compat.Database(t, 1, "audit"), bucket) {
		if s, _, err := verify(roots, entry); err != nil || s.Subject != "R1" {
			t.Errorf("the database has %v: %v", s.Claim, err)
		}
	}
}

func TestALaterExportIsRefused(t *testing.T) {
	file := filepath.Join(t.TempDir(), "ring.json")
	testbed.Write(t, file, `{"version": 2, "entries": "of another type"}`)
	if _, err := read(file); !errors.Is(err, format.ErrLater) {
		t.Errorf("got %v", err)
	}
}
