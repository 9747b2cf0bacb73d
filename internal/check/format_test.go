package check

import (
	"errors"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nira/nira/internal/compat"
	"github.com/nira/nira/internal/format"
	"github.com/nira/nira/internal/testbed"
)

func TestEachSampleOfYAMLIsValidAndALaterVersionIsRefused(t *testing.T) {
	folder := compat.Samples(t, 1)
	for kind, want := range map[string]string{
		"agent": "bob.nira.test", "border": "border of R1", "nrls": "name server",
		"policy": "2 profiles", "program": "program cheap", "topology": "6 domains, 4 hosts and 7 links",
	} {
		path := filepath.Join(folder, kind+".yaml")
		if got, err := File(t.Context(), path); err != nil || got.Kind != kind || !strings.Contains(got.Summary, want) {
			t.Errorf("%s is %+v: %v", kind, got, err)
		}
		path = filepath.Join(folder, "changed.yaml")
		text := strings.TrimPrefix(compat.Text(t, 1, kind+".yaml"), "version: 1\n")
		testbed.Write(t, path, text+"version: 1\n")
		if _, err := File(t.Context(), path); err != nil {
			t.Errorf("%s with its version last: %v", kind, err)
		}
		testbed.Write(t, path, "novelty: true\nversion: 2\n"+text)
		if _, err := File(t.Context(), path); !errors.Is(err, format.ErrLater) {
			t.Errorf("a later %s: %v", kind, err)
		}
		testbed.Write(t, path, "version: one\n"+text)
		if _, err := File(t.Context(), path); err == nil || !strings.Contains(err.Error(), "write 1, or leave it out") {
			t.Errorf("%s with a word for its version: %v", kind, err)
		}
	}
}
