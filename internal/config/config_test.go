package config

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nira/nira/internal/textfile"
)

// Each kind of file is either taken, or refused with a line.
func FuzzDecode(f *testing.F) {
	samples, _ := filepath.Glob("../../deploy/*.yaml")
	for _, path := range samples {
		text, _ := os.ReadFile(path)
		f.Add(text)
	}
	name := filepath.Join(f.TempDir(), "f")
	f.Fuzz(func(t *testing.T, text []byte) {
		if strings.Contains(string(text), "file: /") || strings.Contains(string(text), "..") {
			return // it would read a file of the machine's
		}
		for _, decode := range []func(*textfile.Document) error{only(DecodeBorder), only(DecodeAgent), only(DecodeNRLS), only(DecodePolicy)} {
			doc, err := textfile.Parse(name, text)
			if err == nil {
				err = decode(doc)
			}
			if err != nil && !strings.HasPrefix(err.Error(), name+", line ") {
				t.Fatalf("no line in %v", err)
			}
		}
	})
}

func only[T any](decode func(*textfile.Document) (T, error)) func(*textfile.Document) error {
	return func(doc *textfile.Document) error { _, err := decode(doc); return err }
}
