// Package blocks binds each agent's block of addresses to its key, on disk.
package blocks

import (
	"fmt"
	"sync"
	"time"

	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/store"
)

// Max is the most hosts on a LAN. Past it, a new host takes the block of the
// one that has been away longest.
const Max = 4096

const bucket = "blocks"

type binding struct {
	Block uint16    `json:"block"`
	Seen  time.Time `json:"seen"`
}

// Blocks is safe for concurrent use.
type Blocks struct {
	db *store.DB

	mu       sync.Mutex
	bindings map[string]binding // by key; their blocks are 1 to len
	present  map[string]int     // sessions, by key
}

// Load reads the bindings.
func Load(db *store.DB) (*Blocks, error) {
	bindings, err := store.Load[binding](db, bucket)
	return &Blocks{db: db, bindings: bindings, present: map[string]int{}}, err
}

// Take returns a key's block, which no other gets until Release.
func (b *Blocks) Take(key keys.Public, now time.Time) (uint16, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	name, evicted := key.String(), ""
	bound, known := b.bindings[name]
	var changes []store.Change
	if !known && len(b.bindings) < Max {
		bound.Block = uint16(len(b.bindings) + 1)
	} else if !known {
		if evicted = b.longestAway(); evicted == "" {
			return 0, fmt.Errorf("the LAN has %d hosts, which is the limit", Max)
		}
		bound.Block, changes = b.bindings[evicted].Block, append(changes, store.Delete(bucket, evicted))
	}
	bound.Seen = now
	// A full disk must not lock out a host that already has its block.
	if err := b.db.Write(append(changes, store.Put(bucket, name, bound))...); err != nil && !known {
		return 0, err
	}
	delete(b.bindings, evicted)
	b.bindings[name] = bound
	b.present[name]++
	return bound.Block, nil
}

// Of returns a key's block, if it has one.
func (b *Blocks) Of(key keys.Public) (uint16, bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	bound, known := b.bindings[key.String()]
	return bound.Block, known
}

// Bound returns how many blocks have a key. They are those from 1 on.
func (b *Blocks) Bound() int {
	b.mu.Lock()
	defer b.mu.Unlock()
	return len(b.bindings)
}

// Release notes that a session has ended.
func (b *Blocks) Release(key keys.Public, now time.Time) {
	b.mu.Lock()
	defer b.mu.Unlock()
	name := key.String()
	b.bindings[name] = binding{b.bindings[name].Block, now}
	if b.present[name]--; b.present[name] == 0 {
		delete(b.present, name)
	}
}

func (b *Blocks) longestAway() string {
	oldest := ""
	for name, bound := range b.bindings {
		if b.present[name] == 0 && (oldest == "" || bound.Seen.Before(b.bindings[oldest].Seen)) {
			oldest = name
		}
	}
	return oldest
}
