package delivery

import (
	"time"

	"github.com/fxamacker/cbor/v2"
)

// MaxFlows is how many one query may ask about.
const MaxFlows = 64

// Query asks how much of some flows has come. It takes their route, behind their
// packets, so whatever its Report lacks is lost, and not just on its way.
type Query struct {
	_      struct{} `cbor:",toarray"`
	Serial uint32
	// Detoured marks a copy that goes by other routes, since the first had no answer.
	Detoured bool
	// Queue is the sender's Meter.Queue, in which the receiver's probes wait too.
	Queue time.Duration
	Flows []Flow
}

// Report answers a Query, with a count for each of its flows.
type Report struct {
	_        struct{} `cbor:",toarray"`
	Serial   uint32
	Detoured bool
	// Crowded means that the host has more flows than it can count, and may have missed the start of some.
	Crowded bool
	// Held is the time from the query's arrival to the reading of the counts.
	Held  time.Duration
	Heard []Count
	// Refused has a bit for each flow that the host does not admit, and has asked its providers to drop.
	Refused uint64
}

// Answer returns the report for a query that came some time ago.
func (q Query) Answer(heard Counts, held time.Duration, crowded bool) Report {
	r := Report{Serial: q.Serial, Detoured: q.Detoured, Crowded: crowded, Held: held}
	for _, f := range q.Flows {
		r.Heard = append(r.Heard, heard[f])
	}
	return r
}

// Encode returns a message as CBOR.
func Encode[Message Query | Report](m Message) []byte {
	body, _ := cbor.Marshal(m) // has nothing that could fail
	return body
}

// DecodeQuery reads a Query.
func DecodeQuery(body []byte) (q Query, ok bool) {
	err := cbor.Unmarshal(body, &q)
	return q, err == nil && len(q.Flows) <= MaxFlows && q.Queue >= 0
}

// DecodeReport reads a Report.
func DecodeReport(body []byte) (r Report, ok bool) {
	err := cbor.Unmarshal(body, &r)
	return r, err == nil && len(r.Heard) <= MaxFlows && r.Held >= 0
}
