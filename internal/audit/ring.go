// Package audit keeps the signed statements that a border has accepted, and finds, offline, any
// two that contradict each other.
package audit

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/store"
	"github.com/nira/nira/internal/trust"
)

const (
	bucket = "ring"
	// version is that of an Export.
	version = 1
)

// Export is a ring as a file has it.
type Export struct {
	Version int               `json:"version"`
	Domain  addressing.Domain `json:"domain,omitempty"`
	Entries []Entry           `json:"entries"`
}

// Entry is a statement, and how it came. Only the statement proves anything.
type Entry struct {
	At        time.Time         `json:"at"`
	From      addressing.Domain `json:"from"`
	Statement []byte            `json:"statement"`
}

// Ring is the latest statements, each once. When it is full, the neighbour with most in it loses
// its oldest, so that none can flush out what another has sent. It is safe for concurrent use.
type Ring struct {
	saver  *store.Saver
	mu     sync.Mutex
	size   int
	hashes map[[sha256.Size]byte]bool
	queues map[addressing.Domain][][sha256.Size]byte
}

// Open reads what is stored.
func Open(saver *store.Saver, size int) (*Ring, error) {
	r := &Ring{saver: saver, size: size, hashes: map[[sha256.Size]byte]bool{}, queues: map[addressing.Domain][][sha256.Size]byte{}}
	stored, err := r.Export("")
	for _, e := range stored.Entries {
		r.add(e.From, sha256.Sum256(e.Statement))
	}
	return r, err
}

// Resize takes effect with the next statement.
func (r *Ring) Resize(size int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.size = size
}

// Add keeps a statement, unless the ring has it.
func (r *Ring) Add(from addressing.Domain, s trust.Statement) {
	hash := s.Hash()
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.hashes[hash] {
		r.saver.Put(store.Put(bucket, hex.EncodeToString(hash[:]), Entry{time.Now().UTC(), from, []byte(s.Encoded)}))
		r.add(from, hash)
	}
}

func (r *Ring) add(from addressing.Domain, hash [sha256.Size]byte) {
	r.hashes[hash], r.queues[from] = true, append(r.queues[from], hash)
	for len(r.hashes) > r.size {
		fullest := from
		for name, queue := range r.queues {
			if len(queue) > len(r.queues[fullest]) {
				fullest = name
			}
		}
		oldest := r.queues[fullest][0]
		if r.queues[fullest] = r.queues[fullest][1:]; len(r.queues[fullest]) == 0 {
			delete(r.queues, fullest)
		}
		delete(r.hashes, oldest)
		r.saver.Put(store.Delete(bucket, hex.EncodeToString(oldest[:])))
	}
}

// Export returns the ring, the oldest first.
func (r *Ring) Export(domain addressing.Domain) (Export, error) {
	if err := r.saver.Write(); err != nil {
		return Export{}, err
	}
	stored, err := store.Load[Entry](r.saver.DB, bucket)
	entries := slices.AppendSeq([]Entry{}, maps.Values(stored))
	slices.SortFunc(entries, func(a, b Entry) int { return cmp.Or(a.At.Compare(b.At), slices.Compare(a.Statement, b.Statement)) })
	return Export{version, domain, entries}, err
}
