package compat

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/nira/nira/internal/store"
	"github.com/nira/nira/internal/testbed"
)

// witness keeps the complaints that would fail a test.
type witness struct {
	testing.TB
	heard string
}

func (w *witness) Errorf(format string, args ...any) { w.heard += fmt.Sprintf(format, args...) }

func TestAListGrowsOnlyWhenAskedAndNeverShrinks(t *testing.T) {
	for asked, want := range map[string]string{"": "gone\nkept\n", "1": "fresh\ngone\nkept\n"} {
		t.Setenv("NIRA_PROMISE", asked)
		file, w := filepath.Join(t.TempDir(), "list"), &witness{TB: t}
		testbed.Write(t, file, "gone\nkept\n")
		Hold(w, file, []string{"kept", "fresh"})
		if testbed.Contains(t, w.heard, "compatibility.md:\ngone"); asked == "" {
			testbed.Contains(t, w.heard, update+"\nfresh")
		}
		if got, _ := os.ReadFile(file); string(got) != want {
			t.Errorf("with NIRA_PROMISE=%s the list is %q", asked, got)
		}
	}
}

func TestARenamedFieldOfAStoredValueIsNoticed(t *testing.T) {
	type renamed struct {
		Inner []struct {
			Kept int `json:"kept"`
			New  int `json:"new"`
		} `json:"inner"`
	}
	db, w := must(store.Open(t.TempDir(), "role"))(t), &witness{TB: t}
	defer db.Close()
	if err := db.Write(store.Put("b", "k", store.Raw(`{"inner": [{"kept": 1, "old": 2}]}`))); err != nil {
		t.Fatal(err)
	}
	if Bucket[renamed](w, db, "b"); w.heard != "compat.renamed no longer reads b/k.inner[0].old" {
		t.Errorf("heard %q", w.heard)
	}
}
