// Package compat holds nira to what it has promised: its tests compare the code with the lists
// in "promised", and it gives other tests the files in "samples", which released versions wrote.
// Only tests import it. docs/compatibility.md has the rules.
package compat

import (
	"bytes"
	"compress/gzip"
	"embed"
	"encoding/json"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nira/nira/internal/store"
)

//go:embed samples
var samples embed.FS

// Samples unpacks the files of one version into a folder that the test may change.
func Samples(t testing.TB, version int) (folder string) {
	t.Helper()
	folder = t.TempDir()
	from := fmt.Sprint("samples/", version)
	for _, entry := range must(fs.ReadDir(samples, from))(t) {
		data := must(samples.ReadFile(from + "/" + entry.Name()))(t)
		name, packed := strings.CutSuffix(entry.Name(), ".gz")
		if packed {
			data = must(io.ReadAll(must(gzip.NewReader(bytes.NewReader(data)))(t)))(t)
		}
		if err := os.WriteFile(filepath.Join(folder, name), data, 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return folder
}

// Sample returns the path of one of the Samples.
func Sample(t testing.TB, version int, name string) string {
	t.Helper()
	return filepath.Join(Samples(t, version), name)
}

// Text returns what one of the Samples has.
func Text(t testing.TB, version int, name string) string {
	t.Helper()
	return string(must(os.ReadFile(Sample(t, version, name)))(t))
}

// Database opens one of the Samples as a daemon would.
func Database(t testing.TB, version int, role string) *store.DB {
	t.Helper()
	db := must(store.Open(Samples(t, version), role))(t)
	t.Cleanup(db.Close)
	return db
}

// Bucket is store.Load, but fails the test if the bucket is empty, or if T loses a part of any value.
// JSON passes over a key that it does not know, so a renamed field would otherwise go unnoticed.
func Bucket[T any](t testing.TB, db *store.DB, bucket string) map[string]T {
	t.Helper()
	stored, values := must(store.Load[any](db, bucket))(t), must(store.Load[T](db, bucket))(t)
	if len(stored) == 0 {
		t.Fatalf("the sample has nothing in the bucket %q", bucket)
	}
	for key, value := range values {
		keeps(t, bucket+"/"+key, stored[key], value)
	}
	return values
}

// Keeps fails the test if a value has lost a part of the JSON that it was read from.
func Keeps(t testing.TB, text string, value any) {
	t.Helper()
	keeps(t, "", parse(t, []byte(text)), value)
}

func keeps(t testing.TB, name string, stored, value any) {
	t.Helper()
	for _, path := range lost(name, stored, parse(t, must(json.Marshal(value))(t))) {
		t.Errorf("%T no longer reads %s", value, path)
	}
}

func parse(t testing.TB, text []byte) (value any) {
	t.Helper()
	if err := json.Unmarshal(text, &value); err != nil {
		t.Fatal(err)
	}
	return value
}

// lost returns the parts of one JSON value that another lacks, or has otherwise.
func lost(path string, stored, kept any) (paths []string) {
	switch stored := stored.(type) {
	case map[string]any:
		kept, _ := kept.(map[string]any)
		for key, value := range stored {
			paths = append(paths, lost(path+"."+key, value, kept[key])...)
		}
	case []any:
		kept, _ := kept.([]any)
		if len(kept) != len(stored) {
			return []string{path}
		}
		for i := range stored {
			paths = append(paths, lost(fmt.Sprintf("%s[%d]", path, i), stored[i], kept[i])...)
		}
	default:
		if stored != kept {
			return []string{path}
		}
	}
	return paths
}

func must[T any](value T, err error) func(testing.TB) T {
	return func(t testing.TB) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return value
	}
}
