package protect

import "sync"

// gateAt is the bytes at which a gate shuts. It opens at half of that.
const gateAt = reserved / 2

// gate stands before a buffer that has been filling, and lets through what that has room for. It
// counts the packets that are still in the kernel, or a whole window would slip by at each opening.
type gate struct {
	pairs []pair // which belong to the junction

	mu               sync.Mutex
	buffered, coming int
	opened           chan struct{} // nil while it is open
}

// pass lets a packet through and returns nil, or returns what to wait for before asking again.
func (g *gate) pass(size int) <-chan struct{} {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.opened == nil && g.buffered+g.coming >= gateAt {
		g.opened = make(chan struct{})
	} else if g.opened == nil {
		g.coming += size
	}
	return g.opened
}

// update takes the buffer's level, and the bytes that have just come to it.
func (g *gate) update(buffered, came int) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.buffered, g.coming = buffered, max(g.coming-came, 0)
	g.open()
}

// writeOff gives up on packets that have not come, since the kernel may have dropped them.
func (g *gate) writeOff() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.coming = 0
	g.open()
}

func (g *gate) open() {
	if g.opened != nil && g.buffered+g.coming < gateAt/2 {
		close(g.opened)
		g.opened = nil
	}
}
