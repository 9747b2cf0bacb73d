package store

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestAFileThatCannotBeUsedIsLeftAlone(t *testing.T) {
	for want, damage := range map[string]func(db *DB, path string){
		"is locked": func(*DB, string) {},
		"is of version 2, and this nira reads up to version 1; upgrade nira": func(db *DB, _ string) { _ = db.Write(Put("meta", "format", version+1)); db.Close() },
		"it is cut short":     func(db *DB, path string) { db.Close(); _ = os.Truncate(path, 20000) },
		"restore it from a b": func(db *DB, path string) { db.Close(); _ = os.WriteFile(path, []byte("not a database"), 0o600) },
	} {
		folder := t.TempDir()
		path := filepath.Join(folder, "role.db")
		db, err := Open(folder, "role")
		if err != nil || db.Write(Put("b", "k", strings.Repeat("v", 100000))) != nil {
			t.Fatal(err)
		}
		damage(db, path)
		before, _ := os.ReadFile(path)
		_, err = Open(folder, "role")
		if after, _ := os.ReadFile(path); err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), path) || !bytes.Equal(before, after) {
			t.Errorf("want %q and no change, got %v", want, err)
		}
		db.Close()
	}
}

func TestOnlyAClearEmptiesABucket(t *testing.T) {
	db, err := Open(t.TempDir(), "agent")
	if err != nil {
		t.Fatal(err)
	}
	defer db.Close()
	for change, want := range map[Change]int{Delete("peers", ""): 1, Clear("peers"): 0} {
		writeErr := db.Write(Put("peers", "alice", 1), change)
		if left, err := Load[int](db, "peers"); writeErr != nil || err != nil || len(left) != want {
			t.Errorf("%#v leaves %v, with the errors %v and %v", change, left, writeErr, err)
		}
	}
}
