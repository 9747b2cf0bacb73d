package blocks

import (
	"testing"
	"time"

	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/store"
)

func TestAFullLANGivesAwayOnlyAnAbsentHostsBlock(t *testing.T) {
	db, err := store.Open(t.TempDir(), "border")
	if err != nil {
		t.Fatal(err)
	}
	defer db.Close()
	key := func(i int) keys.Public { return keys.Public{byte(i), byte(i >> 8)} }
	var stored []store.Change
	for i := 1; i <= Max; i++ {
		stored = append(stored, store.Put(bucket, key(i).String(), binding{uint16(i), time.Unix(int64(i), 0)}))
	}
	_ = db.Write(stored...)
	b, _ := Load(db)
	take := func(i int, want uint16) {
		t.Helper()
		if got, err := b.Take(key(i), time.Unix(0, 0)); got != want || err != nil {
			t.Fatalf("host %d: got block %d, %v; want %d", i, got, err, want)
		}
	}
	take(1, 1)
	take(Max+1, 2)
	b, _ = Load(db)
	take(Max+1, 2)
	take(3, 3)
}
