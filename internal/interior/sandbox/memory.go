package sandbox

import (
	"sync"

	"github.com/tetratelabs/wazero/experimental"
)

// memories keeps one run's buffer for the next. Growing a new one took a third of each run.
type memories struct{ pool sync.Pool }

// Allocate implements experimental.MemoryAllocator.
func (all *memories) Allocate(_, _ uint64) experimental.LinearMemory {
	if m, kept := all.pool.Get().(*memory); kept {
		return m
	}
	return &memory{home: all}
}

// memory is zero from the end of its data to the end of its capacity.
type memory struct {
	data []byte
	home *memories
}

func (m *memory) Reallocate(size uint64) []byte {
	if size > uint64(cap(m.data)) {
		m.data = append(make([]byte, 0, min(2*size, MaxMemory)), m.data...)
	}
	m.data = m.data[:size]
	return m.data
}

func (m *memory) Free() {
	clear(m.data)
	m.data = m.data[:0]
	m.home.pool.Put(m)
}
