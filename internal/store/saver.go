package store

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/nira/nira/internal/loop"
)

// Saver writes in the background, so that nobody waits for the disk.
type Saver struct {
	DB *DB
	// Linger, which is set before Run, delays each write, so that it does not compete with the work that caused it.
	Linger time.Duration

	wake    chan struct{}
	writing sync.Mutex // keeps the batches in order
	mu      sync.Mutex
	pending map[[2]string]Change
}

// NewSaver returns one that writes nothing until Run or Write.
func NewSaver(db *DB) *Saver {
	return &Saver{DB: db, wake: make(chan struct{}, 1), pending: map[[2]string]Change{}}
}

// Put replaces any change to the same key that is still waiting. With no Saver, nothing is stored.
func (s *Saver) Put(change Change) {
	if s == nil {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.pending[change.Key()] = change
	loop.Signal(s.wake)
}

// Write stores what is waiting, and then some more changes.
func (s *Saver) Write(more ...Change) error {
	s.writing.Lock()
	defer s.writing.Unlock()
	s.mu.Lock()
	batch := slices.Collect(maps.Values(s.pending))
	clear(s.pending)
	s.mu.Unlock()
	return s.DB.Write(append(batch, more...)...)
}

// Run writes until the context ends, and once more then. It reports each result. What fails is lost.
func (s *Saver) Run(ctx context.Context, report func(error)) {
	const pause = 20 * time.Millisecond // gathers a burst into one write
	for ended := false; !ended; loop.Sleep(ctx, pause) {
		select {
		case <-s.wake:
			loop.Sleep(ctx, s.Linger)
		case <-ctx.Done():
		}
		ended = ctx.Err() != nil
		report(s.Write())
	}
}
