package lab

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nira/nira/internal/format"
	"github.com/nira/nira/internal/testbed"
)

func TestAPlanHasAVersionAndALaterOneIsRefused(t *testing.T) {
	l := Lab{name: "later", folder: t.TempDir()}
	if err := l.save(&plan{}); err != nil {
		t.Fatal(err)
	}
	path := filepath.Join(l.folder, planFile)
	saved, _ := os.ReadFile(path)
	testbed.Write(t, path, strings.Replace(string(saved), `"version":1`, `"version":2`, 1))
	if _, err := l.load(); !errors.Is(err, format.ErrLater) {
		t.Errorf("got %v", err)
	}
}
