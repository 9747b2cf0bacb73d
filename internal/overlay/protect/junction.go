package protect

import (
	"math"
	"sync"
	"sync/atomic"
)

// This file carries backpressure from one protected link to the one before it. The kernel, which
// forwards between them, never pushes back. But a pair of addresses always leaves by the same link.

const (
	// maxPairs of one flow's may be held back.
	maxPairs = 256
	// pool is the bytes that all of a daemon's buffers may borrow.
	pool = 16 << 20
)

// Junction is what a daemon's protected links share. The zero value is ready.
type Junction struct {
	lent atomic.Int64

	mu    sync.RWMutex
	gates map[pair]*gate
}

// borrow reports whether the pool has some bytes to lend. A negative number gives them back.
func (j *Junction) borrow(bytes int) bool {
	if bytes != 0 && j.lent.Add(int64(bytes)) > pool && bytes > 0 {
		j.lent.Add(int64(-bytes))
		return false
	}
	return true
}

// gateOf returns the gate that a pair's packets must pass before they go to the kernel, or nil.
func (j *Junction) gateOf(p pair) *gate {
	j.mu.RLock()
	defer j.mu.RUnlock()
	return j.gates[p]
}

// guard puts a pair behind a gate, which it makes if that is nil.
func (j *Junction) guard(g *gate, p pair) *gate {
	if g == nil {
		g = new(gate)
	}
	if j.gateOf(p) != nil {
		return g
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.gates == nil {
		j.gates = map[pair]*gate{}
	}
	if j.gates[p] == nil && len(g.pairs) < maxPairs {
		g.pairs, j.gates[p] = append(g.pairs, p), g
	}
	return g
}

func (j *Junction) remove(g *gate) {
	j.mu.Lock()
	defer j.mu.Unlock()
	for _, p := range g.pairs {
		delete(j.gates, p)
	}
	g.update(0, math.MaxInt)
}
