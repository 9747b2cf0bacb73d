package protect

import (
	"encoding/binary"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nira/nira/internal/loop"
)

// This file is the flows of one connection, and their buffers. It does no I/O, and has no clock.

const (
	// A customer or a host may have maxOfOne flows, and any other source, which stands for many, maxOfMany.
	// Past that, or past roomy flows in all, its further packets share one. The rest of the
	// table is thus kept for other sources. Past maxFlows, they share too.
	maxOfOne, maxOfMany, roomy, maxFlows = 8, 32, 64, 128

	// A buffer has reserved bytes of its own, and borrows up to maxBuffer. A packet costs its size and bookkeeping.
	reserved, maxBuffer, bookkeeping = 64 << 10, 512 << 10, 64
	// A buffer that has passed gateAt keeps its gate until it has been empty for calmAfter.
	calmAfter = time.Second

	// staleAfter is how long a packet may wait. By then its sender has sent it again, or given up.
	staleAfter = 2 * time.Second
	// A flow counts as shared for so long after it has had two destinations.
	sharedFor = 10 * time.Second
)

type flow struct {
	key flowKey
	// ready signals that the buffer has packets.
	ready chan struct{}
	// stream is its number, once it has one. The hierarchy's is 0.
	stream atomic.Uint32

	// The rest belongs to the table.
	waiting     []queued
	bytes       int
	gate        *gate
	lastTaken   time.Time
	destination block
	sharedUntil time.Time
}

type queued struct {
	packet []byte
	since  time.Time
}

// table is safe for concurrent use.
type table struct {
	junction *Junction
	dropped  *atomic.Uint64
	started  func(*flow)

	mu     sync.Mutex
	flows  map[flowKey]*flow
	counts map[owner]int // of flows, by source
}

// newTable gives each new flow to a function, which must not wait. The control flow is the
// first, so that it never lacks a stream.
func newTable(junction *Junction, dropped *atomic.Uint64, started func(*flow)) *table {
	t := &table{junction: junction, dropped: dropped, started: started, flows: map[flowKey]*flow{}, counts: map[owner]int{}}
	t.flowOf(controlKey, block{})
	return t
}

// add copies a packet to its flow's buffer, or drops it.
func (t *table) add(key flowKey, packet []byte, now time.Time) {
	route := pairOf(packet)
	t.mu.Lock()
	defer t.mu.Unlock()
	f := t.flowOf(key, route.destination())
	if f.destination != route.destination() {
		f.destination, f.sharedUntil = route.destination(), now.Add(sharedFor)
	}
	if f.gate != nil && f.bytes == 0 && now.Sub(f.lastTaken) > calmAfter {
		t.ungate(f)
	}
	if !t.resize(f, f.bytes+len(packet)+bookkeeping) {
		t.dropped.Add(1)
	} else if f.waiting = append(f.waiting, queued{slices.Clone(packet), now}); len(f.waiting) == 1 {
		loop.Signal(f.ready)
	}
	if f.bytes > gateAt && !key.urgent() {
		f.gate = t.junction.guard(f.gate, route)
	}
	if f.gate != nil {
		f.gate.update(f.bytes, len(packet))
	}
}

func (t *table) ungate(f *flow) {
	if f.gate != nil {
		t.junction.remove(f.gate)
		f.gate = nil
	}
}

func (t *table) flowOf(key flowKey, destination block) *flow {
	if f := t.flows[key]; f != nil {
		return f
	}
	most := maxOfMany
	if key.from.kind == customer || key.from.kind == host {
		most = maxOfOne
	}
	if !key.urgent() && (t.counts[key.from] >= most || len(t.flows) >= roomy) {
		key.to = owner{kind: crowd}
	}
	if t.flows[key] == nil && len(t.flows) >= maxFlows-2 { // the crowd has one for its probes too
		key.from = owner{kind: crowd}
	}
	if t.flows[key] == nil {
		t.flows[key] = &flow{key: key, ready: make(chan struct{}, 1), destination: destination}
		t.counts[key.from]++
		t.started(t.flows[key])
	}
	return t.flows[key]
}

// resize reports whether a buffer can have so many bytes. It can always shrink.
func (t *table) resize(f *flow, bytes int) bool {
	if bytes > maxBuffer || !t.junction.borrow(max(bytes, reserved)-max(f.bytes, reserved)) {
		return false
	}
	f.bytes = bytes
	return true
}

// take returns a flow's next packets, each behind its length, until a batch has so many bytes.
func (t *table) take(f *flow, batch []byte, bytes int, now time.Time) []byte {
	t.mu.Lock()
	defer t.mu.Unlock()
	left := f.bytes
	for len(f.waiting) > 0 && len(batch) < bytes {
		next := f.waiting[0]
		f.waiting[0], left = queued{}, left-len(next.packet)-bookkeeping
		if f.waiting = f.waiting[1:]; now.Sub(next.since) > staleAfter {
			t.dropped.Add(1)
		} else {
			batch = append(binary.BigEndian.AppendUint16(batch, uint16(len(next.packet))), next.packet...)
		}
	}
	if t.resize(f, left); left > 0 {
		loop.Signal(f.ready)
	}
	if f.lastTaken = now; f.gate != nil {
		f.gate.update(left, 0)
	}
	return batch
}

// forget takes a flow out of the table, unless it can still send and has a reason to stay.
func (t *table) forget(f *flow, broken bool) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !broken && (len(f.waiting) > 0 || f.key == controlKey) {
		return false
	}
	delete(t.flows, f.key)
	if t.counts[f.key.from]--; t.counts[f.key.from] == 0 {
		delete(t.counts, f.key.from)
	}
	t.dropped.Add(uint64(len(f.waiting)))
	t.ungate(f)
	return t.resize(f, 0)
}

// shared returns the streams that may hold packets for more than one place. To hold
// one back for a full buffer on the way to one would stall the others.
func (t *table) shared(now time.Time) (streams []uint32) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for key, f := range t.flows {
		if !key.urgent() && (key.to.kind == crowd || now.Before(f.sharedUntil)) {
			streams = append(streams, f.stream.Load())
		}
	}
	return streams
}

func (t *table) load() (flows, bytes int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, f := range t.flows {
		bytes += f.bytes
	}
	return len(t.flows), bytes
}
