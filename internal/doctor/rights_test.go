package doctor

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/nira/nira/internal/config"
)

func TestEachOfABordersKeysIsAProblemIfOpenToAll(t *testing.T) {
	b := &config.Border{NRLS: &config.BorderNRLS{}, Interior: &config.Interior{}}
	for _, path := range []*string{&b.KeyFile, &b.NRLS.KeyFile, &b.Interior.KeyFile} {
		*path = filepath.Join(t.TempDir(), "key")
		if err := errors.Join(os.WriteFile(*path, nil, 0o600), os.Chmod(*path, 0o644)); err != nil {
			t.Fatal(err)
		}
		e := &exam{border: b}
		if e.rights(t.Context()); !slices.ContainsFunc(e.Findings, func(f Finding) bool { return f.State == Problem && strings.HasSuffix(f.Text, *path) }) {
			t.Errorf("%s is not among the findings: %v", *path, e.Findings)
		}
	}
}
