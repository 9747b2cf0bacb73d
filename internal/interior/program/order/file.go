package order

import (
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/nira/nira/internal/format"
	"github.com/nira/nira/internal/interior/advert"
	"github.com/nira/nira/internal/textfile"
)

// File is a program, with the signed modules that it names, by their hashes.
type File struct {
	Program *Program
	Modules map[string][]byte
}

// Decode reads a program and its modules. Only a router can tell whether those were signed by whom they should be.
func Decode(doc *textfile.Document) (*File, error) {
	f := &File{&Program{}, map[string][]byte{}}
	if err := doc.Decode(f.Program); err != nil {
		return nil, err
	}
	if f.Program.check(doc.Failf); doc.Err() != nil {
		return nil, doc.Err()
	}
	for _, path := range f.Program.modules() {
		doc.Resolve(path)
		signed, err := ReadModule(*path)
		if err != nil {
			doc.Failf(path, "%w", err)
		} else if a, err := advert.Decode(signed); errors.Is(err, format.ErrLater) {
			doc.Failf(path, "%s: %w", *path, err)
		} else if err != nil || a.Kind != advert.Module {
			doc.Failf(path, `%s is not a signed module; name the file that "nira interior sign" makes of it`, *path)
		}
		*path = Hash(signed)
		f.Modules[*path] = signed
	}
	return f, doc.Err()
}

// ReadModule reads one, signed or not, within the limit of what routers pass to each other.
func ReadModule(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, advert.MaxFile+1))
	if len(data) > advert.MaxFile {
		return nil, fmt.Errorf("%s is larger than the limit of %d MiB; check that it is the right file", path, advert.MaxFile>>20)
	}
	return data, err
}
