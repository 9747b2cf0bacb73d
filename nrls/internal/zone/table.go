package zone

import (
	"strings"

	"github.com/miekg/dns"

	"github.com/nira/nira/nrls/internal/records"
)

// table is a zone's names.
type table struct {
	origin records.Name
	nodes  map[records.Name]node
}

// node is a name. One without records is an empty non-terminal.
type node struct {
	records.Owned
	weight int // bytes of records at the name and below
}

func newTable(origin records.Name) table { return table{origin, map[records.Name]node{}} }

func (t table) get(name records.Name) records.List { return t.nodes[name].List }

// put replaces the records of a name in the zone.
func (t table) put(name records.Name, list records.List) {
	// With the records right after the key, a lookup finds them in the processor's cache.
	joined := string(name) + string(list)
	name, list = records.Name(joined[:len(name)]), records.List(joined[len(name):])
	n := t.nodes[name]
	growth := len(list) - len(n.List)
	for n.Owned = (records.Owned{Name: name, List: list}); ; n = t.nodes[name] {
		if n.weight += growth; n.weight == 0 {
			delete(t.nodes, name)
		} else {
			t.nodes[name] = n
		}
		if len(name) <= len(t.origin) {
			return
		}
		name = name.Parent()
	}
}

// soa is empty while a secondary has had no transfer.
func (t table) soa() records.Record { return records.Record(t.get(t.origin).Set(dns.TypeSOA)) }

// differences yields each name whose records are not the same in another table, with those.
func (t table) differences(next table) func(func(records.Name, records.List) bool) {
	return func(yield func(records.Name, records.List) bool) {
		for name, n := range next.nodes {
			if n.List != t.get(name) && !yield(name, n.List) {
				return
			}
		}
		for name, n := range t.nodes {
			if _, kept := next.nodes[name]; !kept && n.List != "" && !yield(name, "") {
				return
			}
		}
	}
}

// withSerial returns an apex with another serial number.
func withSerial(apex records.List, serial uint32) records.List {
	if soa := apex.Set(dns.TypeSOA); soa != "" {
		return records.List(strings.Replace(string(apex), string(soa), string(soa.First().WithSerial(serial)), 1))
	}
	return apex
}
