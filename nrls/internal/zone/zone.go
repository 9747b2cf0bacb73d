// Package zone is one zone's data: its master file, with the stored updates
// laid over it. A set of records that has ever been updated comes from the
// store, and every other from the file.
package zone

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/miekg/dns"

	"github.com/nira/nira/internal/store"
	"github.com/nira/nira/internal/textfile"
)

// node is a name. One without records is an empty non-terminal.
type node struct {
	// A stored set and its records are never modified.
	sets  map[uint16][]dns.RR
	below int // sets at or below this name
}

// Zone is safe for concurrent use.
type Zone struct {
	// Origin is in lower case, and ends in a dot.
	Origin string

	updating sync.Mutex // held across the write to disk, which queries do not wait for
	db       *store.DB

	mu    sync.RWMutex
	nodes map[string]*node
}

// Load reads a master file.
func Load(origin, path string) (*Zone, error) {
	text, err := textfile.Read(path)
	if err != nil {
		return nil, err
	}
	return parse(origin, path, text)
}

func parse(origin, path string, text []byte) (*Zone, error) {
	z := &Zone{Origin: dns.CanonicalName(origin), nodes: map[string]*node{}}
	reader := bytes.NewReader(text)
	mistake := func(err error) error {
		read := text[:max(0, len(text)-reader.Len()-1)]
		return &textfile.Error{File: path, Line: 1 + bytes.Count(read, []byte("\n")), Err: err}
	}
	parser := dns.NewZoneParser(reader, z.Origin, "")
	for record, ok := parser.Next(); ok; record, ok = parser.Next() {
		if err := z.check(record); err != nil {
			return nil, mistake(err)
		}
		key := keyOf(record)
		z.put(key, with(z.set(key), record))
	}
	if err := parser.Err(); err != nil {
		message, _, _ := strings.Cut(strings.TrimPrefix(err.Error(), "dns: "), " at line: ")
		return nil, mistake(fmt.Errorf("%.200s; write each record as NAME TTL TYPE DATA", message))
	}
	if len(z.set(setKey{z.Origin, dns.TypeSOA})) != 1 {
		return nil, &textfile.Error{File: path, Line: 1, Err: fmt.Errorf("the zone needs exactly one SOA record, at %s; add it", z.Origin)}
	}
	return z, nil
}

// check refuses what the server would otherwise answer wrongly.
func (z *Zone) check(record dns.RR) error {
	key := keyOf(record)
	apexOnly := key.kind == dns.TypeNS || key.kind == dns.TypeSOA
	switch {
	case !dns.IsSubDomain(z.Origin, key.name):
		return fmt.Errorf("%s is outside the zone %s; remove it", key.name, z.Origin)
	case record.Header().Class != dns.ClassINET:
		return errors.New("only the class IN is served; remove the record")
	case key.kind == dns.TypeCNAME || key.kind == dns.TypeDNAME || strings.HasPrefix(key.name, "*.") || apexOnly && key.name != z.Origin:
		return errors.New("aliases, wildcards and delegations are not served; give the name records of its own")
	}
	return nil
}

// setKey names a set of records.
type setKey struct {
	name string
	kind uint16
}

func keyOf(record dns.RR) setKey {
	return setKey{dns.CanonicalName(record.Header().Name), record.Header().Rrtype}
}

// with returns a set that has a record, in place of any with the same data.
func with(set []dns.RR, record dns.RR) []dns.RR { return append(without(set, record), record) }

func without(set []dns.RR, record dns.RR) []dns.RR {
	return slices.DeleteFunc(slices.Clone(set), func(old dns.RR) bool { return dns.IsDuplicate(old, record) })
}

func (z *Zone) set(key setKey) []dns.RR { return z.node(key.name).sets[key.kind] }

func (z *Zone) node(name string) node {
	if n := z.nodes[name]; n != nil {
		return *n
	}
	return node{}
}

// put replaces a set. An empty one is removed.
func (z *Zone) put(key setKey, set []dns.RR) {
	growth := min(len(set), 1) - min(len(z.set(key)), 1)
	for _, start := range dns.Split(key.name) {
		name := key.name[start:]
		if len(name) < len(z.Origin) {
			break
		}
		n := z.nodes[name]
		if n == nil {
			n = &node{sets: map[uint16][]dns.RR{}}
			z.nodes[name] = n
		}
		if start == 0 && len(set) > 0 {
			n.sets[key.kind] = set
		} else if start == 0 {
			delete(n.sets, key.kind)
		}
		if n.below += growth; n.below == 0 {
			delete(z.nodes, name)
		}
	}
}

func (z *Zone) soa() *dns.SOA { return z.set(setKey{z.Origin, dns.TypeSOA})[0].(*dns.SOA) }

// Size returns the serial number, and how many names exist.
func (z *Zone) Size() (serial uint32, names int) {
	z.mu.RLock()
	defer z.mu.RUnlock()
	return z.soa().Serial, len(z.nodes)
}

// Answer fills in the reply to a question about a name in the zone.
func (z *Zone) Answer(q dns.Question, reply *dns.Msg) {
	z.mu.RLock()
	defer z.mu.RUnlock()
	n := z.node(dns.CanonicalName(q.Name))
	set := n.sets[q.Qtype]
	if q.Qtype == dns.TypeANY && len(n.sets) > 0 { // any one set will do: RFC 8482
		set = n.sets[slices.Min(slices.Collect(maps.Keys(n.sets)))]
	}
	reply.Authoritative = true
	for _, record := range set {
		record = dns.Copy(record)
		record.Header().Name = q.Name
		reply.Answer = append(reply.Answer, record)
	}
	if len(set) == 0 {
		soa := *z.soa()
		soa.Hdr.Ttl = min(soa.Hdr.Ttl, soa.Minttl)
		reply.Ns = []dns.RR{&soa}
	}
	if n.below == 0 {
		reply.Rcode = dns.RcodeNameError
	}
}
