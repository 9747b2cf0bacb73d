package zone

import (
	"slices"

	"github.com/nira/nira/nrls/internal/records"
)

// maxJournal is the bytes of changes that are kept for IXFR, in memory. A secondary
// that is further behind, or that asks after a restart, gets the whole zone.
const maxJournal = 16 << 20

// Change is the step from one serial number to the next.
type Change struct {
	From, To       records.Record // SOA
	Removed, Added []records.Owned
	size           int
}

// note adds the change of one name. Past the limit it returns nil, as it does for nil.
func (c *Change) note(name records.Name, before, after records.List) *Change {
	const overhead = 64
	if c == nil {
		return nil
	}
	removed, added := withoutSOA(before.Minus(after)), withoutSOA(after.Minus(before))
	if removed != "" {
		c.Removed = append(c.Removed, records.Owned{Name: name, List: removed})
	}
	if added != "" {
		c.Added = append(c.Added, records.Owned{Name: name, List: added})
	}
	if c.size += overhead + len(name) + len(removed) + len(added); c.size > maxJournal {
		return nil
	}
	return c
}

type journal struct {
	changes []*Change // each starts where the last ended
	size    int
}

func (j *journal) add(from, to records.Record, c *Change) {
	if c == nil || from == "" || to == "" {
		*j = journal{}
		return
	}
	c.From, c.To, c.size = from, to, c.size+len(from)+len(to)
	for j.changes, j.size = append(j.changes, c), j.size+c.size; j.size > maxJournal; j.changes = j.changes[1:] {
		j.size -= j.changes[0].size
	}
}

// Since returns the changes after a serial number, or nil if they are not all known.
func (z *Zone) Since(serial uint32) []*Change {
	z.mu.RLock()
	defer z.mu.RUnlock()
	for i, c := range slices.Backward(z.journal.changes) {
		if c.From.Field(records.Serial) == serial {
			return slices.Clip(z.journal.changes[i:])
		}
	}
	return nil
}
