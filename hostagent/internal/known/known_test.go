package known

import (
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/keys"
)

func TestWhoIsRememberedAndWhatIsWritten(t *testing.T) {
	disk, writes := map[string]Entry{}, 0
	k := Keys{Names: map[string]Entry{}, Limit: 3, Changed: func(name string, e Entry) {
		if disk[name], writes = e, writes+1; e.Key.IsZero() {
			delete(disk, name)
		}
	}}
	for i, step := range []struct {
		name     config.Name
		key      byte
		hour     int64
		stranger bool
		want     string
		writes   int
	}{
		{"a", 1, 0, false, "a", 1},
		{"plain", 0, 0, false, "a", 0},
		{"a", 1, 1, true, "a", 0}, // once asked for, it is no stranger
		{"s", 1, 2, true, "a s", 1},
		{"t", 1, 3, true, "a s t", 1},
		{"u", 1, 4, true, "a t u", 2},
		{"t", 1, 5, false, "a t u", 1},
		{"b", 1, 6, false, "a b t", 2},
		{"v", 1, 7, true, "a b t", 0},
		{"a", 1, 30, false, "a b t", 1},
		{"c", 1, 31, false, "a b c", 2},
		{"c", 2, 31, false, "a b c", 1},
		{"b", 0, 32, false, "a c", 1},
	} {
		writes = 0
		k.Remember(step.name, Entry{keys.Public{step.key}, time.Unix(3600*step.hour, 0), step.stranger})
		if got := strings.Join(slices.Sorted(maps.Keys(k.Names)), " "); got != step.want || writes != step.writes || !maps.Equal(disk, k.Names) {
			t.Fatalf("step %d: has %q after %d writes, and the disk %v", i, got, writes, disk)
		}
	}
	for key, refused := range map[byte]bool{0: true, 1: true, 2: false} {
		if err := k.Check("c", keys.Public{key}); (err != nil) != refused || k.Check("b", keys.Public{key}) != nil {
			t.Errorf("key %d: %v", key, err)
		}
	}
}
