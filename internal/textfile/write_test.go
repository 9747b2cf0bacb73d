package textfile

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"testing"
)

func TestCreateReplacesNothingAndLeavesNoPart(t *testing.T) {
	path, full := filepath.Join(t.TempDir(), "key"), errors.New("the disk is full")
	create := func(text string, failure error) error {
		return Create(path, 0o600, func(file *os.File) error { _, err := file.WriteString(text); return errors.Join(err, failure) })
	}
	failed, first, second := create("half", full), create("first", nil), create("second", nil)
	if text, _ := os.ReadFile(path); !errors.Is(failed, full) || first != nil || !errors.Is(second, fs.ErrExist) || string(text) != "first" {
		t.Errorf("the errors are %v, %v and %v, and the file has %q", failed, first, second, text)
	}
}
