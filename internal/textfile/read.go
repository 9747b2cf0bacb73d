// Package textfile reads the files that people write, however their editor
// saved them, and reports mistakes by file and line.
package textfile

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"unicode"
	"unicode/utf8"

	encoding "golang.org/x/text/encoding/unicode"
)

// MaxSize is the largest file, in bytes. The configuration of a border with
// 10,000 customers takes half of it.
const MaxSize = 4 << 20

// Error is a mistake at a place in a file.
type Error struct {
	File string
	Line int
	Err  error
}

func (e *Error) Error() string { return fmt.Sprintf("%s, line %d: %v", e.File, e.Line, e.Err) }

func (e *Error) Unwrap() error { return e.Err }

// Read returns a file's text as Normalize does.
func Read(path string) ([]byte, error) { return ReadUpTo(path, MaxSize) }

// ReadUpTo is Read with another limit, in bytes.
func ReadUpTo(path string, limit int64) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return nil, err
	}
	var data bytes.Buffer
	if info.Size() <= limit {
		data.Grow(int(info.Size()) + bytes.MinRead)
		if _, err := data.ReadFrom(io.LimitReader(f, limit+1)); err != nil {
			return nil, err
		}
	}
	if max(info.Size(), int64(data.Len())) > limit {
		return nil, fmt.Errorf("%s is larger than the limit of %d MiB; check that it is the right file", path, limit>>20)
	}
	return Normalize(path, data.Bytes())
}

// Normalize turns UTF-8 or UTF-16, with any line ends and with or without a
// byte-order mark, into plain UTF-8 whose lines all end in "\n".
func Normalize(name string, data []byte) ([]byte, error) {
	if order, ok := utf16Order(data); ok {
		var err error
		if data, err = encoding.UTF16(order, encoding.UseBOM).NewDecoder().Bytes(data); err != nil {
			return nil, fmt.Errorf("%s: %w; save it as UTF-8", name, err)
		}
	}
	data = bytes.TrimPrefix(data, []byte("\uFEFF"))
	if bytes.ContainsRune(data, '\r') {
		data = bytes.ReplaceAll(bytes.ReplaceAll(data, []byte("\r\n"), []byte("\n")), []byte("\r"), []byte("\n"))
	}
	if !bytes.HasSuffix(data, []byte("\n")) {
		data = append(data, '\n')
	}
	number := 0
	for line := range bytes.Lines(data) {
		number++
		binary := func(r rune) bool { return unicode.IsControl(r) && !unicode.IsSpace(r) }
		if !utf8.Valid(line) || bytes.ContainsFunc(line, binary) {
			return nil, &Error{name, number, fmt.Errorf("this is not text in UTF-8 or UTF-16; save the file as UTF-8")}
		}
	}
	return data, nil
}

// utf16Order recognises UTF-16 by its mark, or by the zero in an ASCII first
// character.
func utf16Order(data []byte) (encoding.Endianness, bool) {
	if len(data) < 2 {
		return encoding.LittleEndian, false
	}
	if data[0] == 0xfe && data[1] == 0xff || data[0] == 0 && data[1] != 0 {
		return encoding.BigEndian, true
	}
	return encoding.LittleEndian, data[0] == 0xff && data[1] == 0xfe || data[0] != 0 && data[1] == 0
}
