package lab

import (
	"path/filepath"
	"testing"

	"github.com/nira/nira/internal/compat"
	"github.com/nira/nira/internal/testbed"
	"github.com/nira/nira/internal/topology"
)

func TestThePlanOfVersion1IsRead(t *testing.T) {
	l, text := Lab{name: "sample", folder: t.TempDir()}, compat.Text(t, 1, "plan.json")
	testbed.Write(t, filepath.Join(l.folder, planFile), text)
	p, err := l.load()
	if err != nil {
		t.Fatal(err)
	}
	compat.Keeps(t, text, p)
	// A link's kind is stored as a number, which must go on meaning the same.
	for i, want := range map[int]topology.Kind{0: topology.LAN, 4: topology.Transit, 5: topology.Peering, 11: topology.Interior} {
		if got := p.Links[i]; got.Kind != want {
			t.Errorf("the link %v is of kind %v, want %v", got.Ends, got.Kind, want)
		}
	}
}
