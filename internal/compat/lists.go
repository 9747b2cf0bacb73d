package compat

import (
	"errors"
	"io/fs"
	"os"
	"slices"
	"strings"
	"testing"
)

const update = "NIRA_PROMISE=1 go test -count=1 ./internal/compat ./cmd/nira -run Promised"

// Hold compares what there is now with a committed list. With NIRA_PROMISE set it adds what is
// new. It never takes a line out, so a promise ends only by an edit that shows in review.
func Hold(t testing.TB, file string, now []string) {
	t.Helper()
	text, err := os.ReadFile(file)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		t.Fatal(err)
	}
	promised := strings.FieldsFunc(string(text), func(r rune) bool { return r == '\n' || r == '\r' })
	if gone := without(promised, now); len(gone) > 0 {
		t.Errorf("%s promises what is gone, or has changed; see docs/compatibility.md:\n%s", file, strings.Join(gone, "\n"))
	}
	if fresh := without(now, promised); len(fresh) > 0 && os.Getenv("NIRA_PROMISE") == "" {
		t.Errorf("%s lacks these; if they are to be kept for good, run %s\n%s", file, update, strings.Join(fresh, "\n"))
	} else if len(fresh) > 0 {
		all := slices.Sorted(slices.Values(append(promised, fresh...)))
		if err := os.WriteFile(file, []byte(strings.Join(all, "\n")+"\n"), 0o644); err != nil {
			t.Fatal(err)
		}
	}
}

func without(all, others []string) []string {
	rest := slices.Compact(slices.Sorted(slices.Values(all)))
	return slices.DeleteFunc(rest, func(line string) bool { return slices.Contains(others, line) })
}
