package config

import (
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/textfile"
)

func TestABordersNameIsCheckedAndANewKeyIsAChange(t *testing.T) {
	folder := t.TempDir()
	if _, err := keys.Create(filepath.Join(folder, "border.pem")); err != nil {
		t.Fatal(err)
	}
	for _, file := range []string{"a.key", "b.key"} {
		if _, err := keys.CreateTSIG(filepath.Join(folder, file), "n1.nira.test"); err != nil {
			t.Fatal(err)
		}
	}
	decode := func(section string) (*Border, error) {
		doc, err := textfile.Parse(filepath.Join(folder, "border.yaml"), []byte("domain: N1\nkey_file: border.pem\nnrls: "+section))
		if err != nil {
			return nil, err
		}
		return DecodeBorder(doc)
	}
	for section, want := range map[string]string{
		`{name: n1, servers: ["::1"], key_file: a.key}`:                         "give the full name",
		`{name: n1.nira.test, zone: a.test, servers: ["::1"], key_file: a.key}`: "not in the zone",
		`{name: n1.nira.test, servers: [], key_file: a.key}`:                    "no servers",
		`{name: n1.nira.test, servers: ["::1"], key_file: c.key}`:               "c.key",
		`{name: n1.nira.test, servers: ["::1"], key_file: a.key, lease: 1000h}`: "168h",
	} {
		if _, err := decode(section); err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), "line 3") {
			t.Errorf("%s\ngave %v, and not %q", section, err, want)
		}
	}
	a, err := decode(`{name: n1.nira.test, servers: ["::1"], key_file: a.key}`)
	if err != nil || a.NRLS.Zone != "nira.test" || a.NRLS.Lease != time.Hour {
		t.Fatalf("got %+v, %v", a, err)
	}
	b, _ := decode(`{name: n1.nira.test, servers: ["::1"], key_file: b.key}`)
	if changes := a.Settings().ChangesTo(b.Settings()); len(changes) != 1 || changes[0].Restart || strings.Contains(changes[0].To, b.NRLS.Key.Secret) {
		t.Errorf("got %+v", changes)
	}
}
