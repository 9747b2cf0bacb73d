package api

import "github.com/nira/nira/addressing"

// SharedLink is a border's interface whose rate is known, and divided among those who feed it.
type SharedLink struct {
	Interface string `json:"interface"`
	// To is the neighbour or the host at its far end. The LAN has none.
	To addressing.Domain `json:"to,omitempty"`
	// Rate is in bits a second.
	Rate uint64 `json:"rate"`
	// Problem is why the link is not shared as it should be.
	Problem string  `json:"problem,omitempty"`
	Queues  []Queue `json:"queues"`
}

// The kinds of queue. The last three are parts of the domain's, and are counted there too.
const (
	QueueControl   = "control"
	QueueNeighbour = "neighbour"
	QueueDomain    = "domain"
	QueueHost      = "host"
	QueueBorder    = "border"
	QueueRest      = "rest"
)

// Queue is one sender's part of a link.
type Queue struct {
	Kind  string `json:"kind"`
	Name  string `json:"name,omitempty"`
	Block uint16 `json:"block,omitempty"`
	Share int    `json:"share,omitempty"`
	// Assured is what it gets while all are sending, in bits a second.
	Assured uint64 `json:"assured,omitempty"`
	Bytes   uint64 `json:"sent_bytes"`
	Dropped uint64 `json:"dropped_packets"`
	Waiting uint64 `json:"waiting_bytes"`
}
