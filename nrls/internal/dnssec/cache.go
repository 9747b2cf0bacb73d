package dnssec

import (
	"hash/maphash"
	"sync"
	"sync/atomic"

	"github.com/nira/nira/nrls/internal/records"
)

// The signatures that are kept, of about 150 bytes each. Those of invented sets are
// apart, so that a flood of them pushes out no others.
const maxStored, maxInvented = 1 << 19, 1 << 14

// shelves spread the processors over as many locks.
const shelves = 64

// Cache has the signatures of all a server's zones. It knows each by a digest with a
// secret seed. Were two digests alike, one answer would fail to validate; nothing false would pass.
type Cache struct {
	seed             maphash.Seed
	stored, invented [shelves]shelf
	made             atomic.Uint64
}

type shelf struct {
	mu         sync.Mutex
	signatures map[uint64]records.Record
	room       int
}

// NewCache returns one that takes memory only as it fills.
func NewCache() *Cache {
	c := &Cache{seed: maphash.MakeSeed()}
	for i := range shelves {
		c.stored[i] = shelf{signatures: map[uint64]records.Record{}, room: maxStored / shelves}
		c.invented[i] = shelf{signatures: map[uint64]records.Record{}, room: maxInvented / shelves}
	}
	return c
}

// Made counts the signatures that were not found in it.
func (c *Cache) Made() uint64 { return c.made.Load() }

func (c *Cache) shelf(digest uint64, invented bool) *shelf {
	if invented {
		return &c.invented[digest%shelves]
	}
	return &c.stored[digest%shelves]
}

func (s *shelf) get(digest uint64) records.Record {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.signatures[digest]
}

// put drops any one signature from a full shelf.
func (s *shelf) put(digest uint64, signature records.Record) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.signatures) >= s.room {
		for victim := range s.signatures {
			delete(s.signatures, victim)
			break
		}
	}
	s.signatures[digest] = signature
}
