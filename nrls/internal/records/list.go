package records

import (
	"encoding/binary"
	"strings"

	"github.com/miekg/dns"
)

// headerSize covers a record's type, class, time to live and length.
const headerSize = 10

// Record is all that follows the owner's name. Its class is IN.
type Record string

func number(text Record, at, size int) (n uint32) {
	for _, c := range []byte(text[at : at+size]) {
		n = n<<8 | uint32(c)
	}
	return n
}

// New makes a record of data that is known to be well formed.
func New(kind uint16, ttl uint32, data string) Record {
	header := binary.BigEndian.AppendUint32(make([]byte, 0, headerSize), uint32(kind)<<16|dns.ClassINET)
	return Record(string(binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint32(header, ttl), uint16(len(data)))) + data)
}

// Type returns the record's type.
func (r Record) Type() uint16 { return uint16(r[0])<<8 | uint16(r[1]) }

// TTL returns its time to live, in seconds.
func (r Record) TTL() uint32 { return number(r, 4, 4) }

// Data returns what follows the header.
func (r Record) Data() string { return string(r[headerSize:]) }

// Target returns the name that an NS, CNAME, DNAME, MX or SRV record points to.
func (r Record) Target() Name {
	switch r.Type() {
	case dns.TypeMX:
		return Name(r.Data()[2:])
	case dns.TypeSRV:
		return Name(r.Data()[6:])
	}
	return Name(r.Data())
}

// The numbers at the end of an SOA record.
const (
	Serial = iota
	Refresh
	Retry
	Expire
	Minimum
)

// Field returns a number of an SOA record.
func (r Record) Field(field int) uint32 { return number(r, len(r)-20+4*field, 4) }

// WithSerial returns an SOA record with another serial number.
func (r Record) WithSerial(serial uint32) Record {
	return r[:len(r)-20] + Record(binary.BigEndian.AppendUint32(nil, serial)) + r[len(r)-16:]
}

// Newer compares serial numbers as RFC 1982 does.
func Newer(a, b uint32) bool { return int32(a-b) > 0 }

func (r Record) same(other Record) bool { return r.Type() == other.Type() && r.Data() == other.Data() }

// List is the records of one name, one after another, in order of their types
// and then of their data. So two lists with the same records are equal.
type List string

// First returns the first record of a list that is not empty.
func (l List) First() Record { return Record(l[:headerSize+int(l[8])<<8+int(l[9])]) }

// All yields each record.
func (l List) All(yield func(Record) bool) {
	for l != "" {
		r := l.First()
		if l = l[len(r):]; !yield(r) {
			return
		}
	}
}

// span returns where the records of a type are, or would be.
func (l List) span(kind uint16) (start, end int) {
	for r := range l.All {
		if r.Type() > kind {
			break
		} else if end += len(r); r.Type() < kind {
			start = end
		}
	}
	return start, end
}

// Set returns the records of a type.
func (l List) Set(kind uint16) List {
	start, end := l.span(kind)
	return l[start:end]
}

// Len counts the records.
func (l List) Len() (n int) {
	for range l.All {
		n++
	}
	return n
}

// Has reports whether a record has the same type and data as one of the list's.
func (l List) Has(r Record) bool { return l.any(r.same) }

func (l List) any(matches func(Record) bool) bool {
	for r := range l.All {
		if matches(r) {
			return true
		}
	}
	return false
}

// With adds a record, whose time to live becomes that of its set: RFC 2181.
// Signatures are the exception.
func (l List) With(r Record) List {
	start, end := l.span(r.Type())
	var next strings.Builder
	next.Grow(len(l) + len(r))
	next.WriteString(string(l[:start]))
	unplaced := r
	for old := range l[start:end].All {
		if unplaced != "" && r.Data() <= old.Data() {
			next.WriteString(string(unplaced))
			unplaced = ""
		}
		if old.TTL() != r.TTL() && r.Type() != dns.TypeRRSIG {
			old = old[:4] + r[4:8] + old[8:]
		}
		if old.Data() != r.Data() {
			next.WriteString(string(old))
		}
	}
	next.WriteString(string(unplaced))
	next.WriteString(string(l[end:]))
	return List(next.String())
}

// Keep returns the records that a function wants.
func (l List) Keep(wanted func(Record) bool) List {
	if !l.any(func(r Record) bool { return !wanted(r) }) {
		return l
	}
	var kept strings.Builder
	for r := range l.All {
		if wanted(r) {
			kept.WriteString(string(r))
		}
	}
	return List(kept.String())
}

// Without removes the records whose type and data another list has.
func (l List) Without(other List) List { return l.Keep(func(r Record) bool { return !other.Has(r) }) }

// Minus is Without, but a record stays if its time to live differs.
func (l List) Minus(other List) List {
	return l.Keep(func(r Record) bool { return !other.any(func(theirs Record) bool { return theirs == r }) })
}

// Valid reports whether bytes that were stored can be walked as a list.
func (l List) Valid() bool {
	for len(l) >= headerSize && len(l) >= headerSize+int(number(Record(l), 8, 2)) {
		l = l[len(l.First()):]
	}
	return l == ""
}

// clash reports whether two records cannot be at one name: an alias stands alone,
// but for DNSSEC's records, and a name has one SOA or DNAME at most.
func clash(a, b Record) bool {
	signing := func(kind uint16) bool { return kind == dns.TypeRRSIG || kind == dns.TypeNSEC || kind == dns.TypeKEY }
	if x, y := a.Type(), b.Type(); x != y {
		return x == dns.TypeCNAME && !signing(y) || y == dns.TypeCNAME && !signing(x)
	}
	return !a.same(b) && (a.Type() == dns.TypeCNAME || a.Type() == dns.TypeDNAME || a.Type() == dns.TypeSOA)
}

// Clashing returns the records that cannot stay if another comes.
func (l List) Clashing(r Record) List {
	if !l.any(func(old Record) bool { return clash(old, r) }) {
		return ""
	}
	return l.Keep(func(old Record) bool { return clash(old, r) })
}

// Owned is some records with their name.
type Owned struct {
	Name Name
	List List
}
