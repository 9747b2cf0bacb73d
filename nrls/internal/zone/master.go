package zone

import (
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"strings"

	"github.com/miekg/dns"

	"github.com/nira/nira/internal/textfile"
	"github.com/nira/nira/nrls/internal/records"
)

const (
	// maxFile is a master file's size, and maxZone the bytes of a zone's records. A
	// million hosts take a tenth of each.
	maxFile, maxZone = 1 << 30, 1 << 30
	// maxName is the bytes of one name's records. Any set then fits a message.
	maxName    = 48 << 10
	defaultTTL = 3600
)

// File is what a master file holds. A zone that loads it takes it over.
type File struct {
	table
	digest []byte
}

// Origin returns the name of the zone.
func (f *File) Origin() records.Name { return f.origin }

// Read reads a master file. Without an origin, the zone is that of its SOA record, and
// relative names start from the file's own: example.org.zone, or db.example.org.
func Read(origin, path string) (*File, error) {
	text, err := textfile.ReadUpTo(path, maxFile)
	if err != nil {
		return nil, err
	}
	return Parse(origin, path, text)
}

// Parse is Read for a file's text.
func Parse(origin, path string, text []byte) (f *File, err error) {
	start, soa := origin, records.Name("")
	if origin == "" {
		start = originOf(path)
		_, err = scan(start, path, text, func(name records.Name, r records.Record) error {
			if r.Type() != dns.TypeSOA {
				return nil
			}
			soa = name
			return io.EOF
		})
	} else {
		soa, err = records.ParseName(origin)
	}
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	b := builder{table: newTable(soa)}
	f = &File{table: b.table}
	if soa != "" {
		if f.digest, err = scan(start, path, text, b.add); err != nil {
			return nil, err
		}
	}
	if b.flush(); f.soa() == "" {
		return nil, &textfile.Error{File: path, Line: 1, Err: errors.New("the zone has no SOA record; add one")}
	}
	return f, nil
}

func originOf(path string) string {
	base := filepath.Base(path)
	name := strings.TrimPrefix(strings.TrimSuffix(strings.TrimSuffix(base, ".zone"), ".db"), "db.")
	if _, valid := dns.IsDomainName(name); name == base && !strings.Contains(name, ".") || !valid {
		return ""
	}
	return name
}

// builder fills a table from records that mostly come name by name.
type builder struct {
	table
	current records.Owned
	size    int
}

func (b *builder) add(name records.Name, r records.Record) error {
	if name != b.current.Name {
		b.flush()
		b.current = records.Owned{Name: name, List: b.get(name)}
	}
	switch clashing := b.current.List.Clashing(r); {
	case !name.In(b.origin):
		return fmt.Errorf("%s is outside the zone %s; remove it", name, b.origin)
	case r.Type() == dns.TypeSOA && name != b.origin:
		return fmt.Errorf("an SOA record belongs only at %s; remove this one", b.origin)
	case clashing != "":
		return fmt.Errorf("%s cannot have this %s record beside its %s record; remove one", name, dns.Type(r.Type()), dns.Type(clashing.First().Type()))
	case len(b.current.List)+len(r) > maxName:
		return fmt.Errorf("%s has more than %d KiB of records, which is the limit; spread them over more names", name, maxName>>10)
	}
	b.current.List = b.current.List.With(r)
	if b.size += len(r); b.size > maxZone {
		return fmt.Errorf("the zone has more than %d MiB of records, which is the limit; delegate part of it", maxZone>>20)
	}
	return nil
}

func (b *builder) flush() {
	if b.current.List != "" {
		b.put(b.current.Name, b.current.List)
	}
}

// ReadRecords reads a small master file that need not be a zone.
func ReadRecords(path string) (all []dns.RR, err error) {
	text, err := textfile.Read(path)
	if err != nil {
		return nil, err
	}
	_, err = scan(".", path, text, func(name records.Name, r records.Record) error {
		rr, err := r.Decode(name.String())
		all = append(all, rr)
		return err
	})
	return all, err
}
