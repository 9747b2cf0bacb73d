package starter

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/nira/nira/internal/check"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/testbed"
)

func TestEachRoleIsValidWithAndWithoutItsComments(t *testing.T) {
	folder := filepath.Join(t.TempDir(), "new") // which they share
	for _, role := range config.Roles() {
		r, err := Write(role, Options{Folder: folder})
		if err != nil {
			t.Fatal(err)
		}
		if role == "border" {
			if _, err := keys.CreateTSIG(filepath.Join(folder, "domain.key"), "acme.example.org"); err != nil {
				t.Fatal(err)
			}
		}
		text, _ := os.ReadFile(r.Config)
		text = regexp.MustCompile(`(?m)^( *)#(\w|  )`).ReplaceAll(text, []byte("$1$2"))
		full := filepath.Join(folder, "full")
		testbed.Write(t, full, strings.NewReplacer("\ncore:", "\n#", "\ninterface:", "\n#").Replace(string(text))) // each excludes another
		for _, path := range []string{r.Config, full} {
			if got, err := check.File(t.Context(), path); err != nil || got.Kind != role {
				t.Errorf("%s: %+v, %v", role, got, err)
			}
		}
	}
	for _, key := range []string{"agent.pem", "border.pem", "tsig.key"} {
		if info, err := os.Stat(filepath.Join(folder, key)); err != nil || info.Mode().Perm() != 0o600 {
			t.Errorf("%s: %v, %v", key, info, err)
		}
	}
}

func TestNothingIsOverwritten(t *testing.T) {
	folder := t.TempDir()
	key, _ := keys.Create(filepath.Join(folder, "border.pem"))
	r, err := Write("border", Options{Folder: folder, Name: "Acme", Interface: "eth7"})
	if err != nil || r.Key != key || len(r.Kept) != 1 {
		t.Fatalf("got %+v, %v", r, err)
	}
	if _, err := Write("border", Options{Folder: folder, Name: "Other"}); err == nil || !strings.Contains(err.Error(), "never overwritten") {
		t.Errorf("got %v", err)
	}
	text, _ := os.ReadFile(r.Config)
	testbed.Contains(t, string(text), `domain: "Acme"`, `lan: "eth7"`, key.String())
}

func TestBadInputLeavesNoFile(t *testing.T) {
	for _, c := range []struct {
		role string
		Options
		want string
	}{
		{"router", Options{}, "use agent, border or nrls"},
		{"agent", Options{Name: "bob"}, "give the full name"},
		{"agent", Options{Servers: []string{"ns1"}}, `"ns1" is not valid`},
		{"agent", Options{Interface: "a b"}, "not an interface's name"},
		{"agent", Options{}, "tsig.key, line 1"},
		{"border", Options{Name: "a.b"}, `"a.b"`},
		{"border", Options{Servers: []string{"::1"}}, "only for an agent"},
		{"nrls", Options{Name: "../x"}, "not a DNS name"},
	} {
		c.Folder = t.TempDir()
		testbed.Write(t, filepath.Join(c.Folder, "tsig.key"), "damaged")
		_, err := Write(c.role, c.Options)
		if files, _ := os.ReadDir(c.Folder); err == nil || !strings.Contains(err.Error(), c.want) || len(files) != 1 {
			t.Errorf("%+v: got %v, and %v", c, err, files)
		}
	}
}
