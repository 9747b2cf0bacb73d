package textfile

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"unicode/utf16"
)

func inUTF16(text string, bigEndian bool) string {
	var out []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		if bigEndian {
			unit = unit<<8 | unit>>8
		}
		out = append(out, byte(unit), byte(unit>>8))
	}
	return string(out)
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	const text = "a: 1 # é\nb: 2\n"
	crlf := strings.ReplaceAll(text, "\n", "\r\n")
	for name, saved := range map[string]string{
		"a byte-order mark": "\uFEFF" + text, "CRLF": crlf, "CR": strings.ReplaceAll(text, "\n", "\r"), "no final newline": strings.TrimSpace(text),
		"UTF-16 LE": inUTF16("\uFEFF"+crlf, false), "UTF-16 BE": inUTF16("\uFEFF"+text, true),
		"UTF-16 LE, unmarked": inUTF16(text, false), "UTF-16 BE, unmarked": inUTF16(text, true),
	} {
		if got, err := Normalize("f", []byte(saved)); string(got) != text || err != nil {
			t.Errorf("%s: got %q, %v", name, got, err)
		}
	}
}

func TestWhatIsNotText(t *testing.T) {
	if _, err := Normalize("f", []byte("a: 1\nb: \xe9\n")); err == nil || !strings.HasPrefix(err.Error(), "f, line 2: this is not text") {
		t.Errorf("got %v", err)
	}
	path := filepath.Join(t.TempDir(), "large")
	if err := os.WriteFile(path, bytes.Repeat([]byte("\n"), MaxSize+1), 0o600); err != nil {
		t.Fatal(err)
	}
	if _, err := Read(path); err == nil || !strings.Contains(err.Error(), "limit of 4 MiB") {
		t.Errorf("got %v", err)
	}
}
