package api

import (
	"sync"
	"time"

	"github.com/nira/nira/addressing"
)

// Event is a line of a daemon's event stream.
type Event struct {
	Time time.Time `json:"time"`
	// Type is neighbour, addresses, route, reach, blocked, refused, exposure, policy or update.
	Type string `json:"type"`
	// Name is the neighbour or the DNS name that the event is about.
	Name    string          `json:"name,omitempty"`
	Profile string          `json:"profile,omitempty"`
	State   string          `json:"state,omitempty"`
	Path    addressing.Path `json:"path,omitempty"`
	Cause   string          `json:"cause,omitempty"`
	Reason  string          `json:"reason,omitempty"`
}

// backlog is how many events a reader may fall behind before it is cut off.
const backlog = 256

// hub hands events to their readers, and never waits for one.
type hub struct {
	mu      sync.Mutex
	readers map[chan Event]bool
}

func (h *hub) publish(e Event) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for reader := range h.readers {
		select {
		case reader <- e:
		default:
			delete(h.readers, reader)
			close(reader)
		}
	}
}

func (h *hub) subscribe() (events <-chan Event, cancel func()) {
	reader := make(chan Event, backlog)
	h.mu.Lock()
	defer h.mu.Unlock()
	h.readers[reader] = true
	return reader, func() {
		h.mu.Lock()
		defer h.mu.Unlock()
		delete(h.readers, reader)
	}
}
