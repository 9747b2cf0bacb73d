package zone

import (
	"bytes"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/nira/nira/nrls/internal/records"
)

// Found is a name and its records.
type Found struct {
	records.Owned
	// Ends has the end of each lease, by its record.
	Ends map[records.Record]time.Time
}

// Search returns the first so many names that have a text, and counts them all. Updates
// wait meanwhile, and queries do not.
func (z *Zone) Search(text string, limit int) (found []Found, total int) {
	matches := matcher(text)
	z.lock()
	defer z.unlock()
	for name, n := range z.table.nodes {
		if n.List == "" || !matches(n.Owned) {
			continue
		}
		if total++; len(found) < limit || name.Compare(found[limit-1].Name) < 0 {
			at, _ := slices.BinarySearchFunc(found, name, func(f Found, name records.Name) int { return f.Name.Compare(name) })
			found = slices.Insert(found, at, Found{Owned: n.Owned})[:min(len(found)+1, limit)]
		}
	}
	for i, f := range found {
		found[i].Ends = map[records.Record]time.Time{}
		for _, l := range z.leases[f.Name] {
			for r := range f.List.Keep(records.List(l.Records).Has).All {
				found[i].Ends[r] = time.UnixMilli(l.Ends)
			}
		}
	}
	return found, total
}

// matcher looks for an address in the records. It looks for any other text in the name,
// and in the data of records that are no addresses, in any case.
func matcher(text string) func(records.Owned) bool {
	if addr, err := netip.ParseAddr(text); err == nil {
		raw := string(addr.AsSlice())
		return func(owned records.Owned) bool { return strings.Contains(string(owned.List), raw) }
	}
	var buffer []byte
	wanted := []byte(strings.ToLower(text))
	return func(owned records.Owned) bool {
		buffer = append(buffer[:0], owned.Name...)
		for i := 0; i < len(buffer); i += int(owned.Name[i]) + 1 {
			buffer[i] = '.'
		}
		for r := range owned.List.All {
			if r.Type() != dns.TypeAAAA && r.Type() != dns.TypeA {
				buffer = append(append(buffer, 0), r.Data()...)
			}
		}
		records.Fold(buffer)
		return bytes.Contains(buffer, wanted)
	}
}
