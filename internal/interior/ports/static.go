package ports

import (
	"fmt"
	"maps"
	"sync"

	"github.com/nira/nira/internal/kernel"
	"github.com/nira/nira/internal/loop"
)

// staticNeighbours are the far ends of one-way links, whose answers to neighbour discovery cannot come back.
type staticNeighbours struct {
	kernel kernel.Neighbours
	mu     sync.Mutex
	want   map[kernel.Neighbour]bool
	// clean means that the kernel is known to have none of ours. Only the poller uses it.
	clean bool
}

// SetNeighbours never blocks. Until its first call, what an earlier run left stays.
func (w *Watcher) SetNeighbours(want map[kernel.Neighbour]bool) {
	w.static.mu.Lock()
	defer w.static.mu.Unlock()
	if w.static.want == nil || !maps.Equal(want, w.static.want) {
		w.static.want = want
		loop.Signal(w.wake)
	}
}

func (s *staticNeighbours) reconcile() error {
	s.mu.Lock()
	want := s.want
	s.mu.Unlock()
	if want == nil || len(want) == 0 && s.clean {
		return nil
	}
	err := s.kernel.Apply(want)
	if s.clean = len(want) == 0 && err == nil; err != nil {
		return fmt.Errorf("setting the neighbours of one-way links: %w", err)
	}
	return nil
}
