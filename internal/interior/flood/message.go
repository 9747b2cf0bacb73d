package flood

import (
	"errors"

	"github.com/fxamacker/cbor/v2"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/interior/advert"
)

// Lane is an ordered, reliable stream to a neighbour. Neither waits for the other.
type Lane int

// The lanes. Urgent has link state, reports and the configuration, and Bulk has items.
const (
	Urgent Lane = iota
	Bulk
	Lanes
)

func laneOf(kind advert.Kind) Lane {
	if kind.IsItem() {
		return Bulk
	}
	return Urgent
}

// MaxMessage is in bytes, and maxHaves bounds one part of a summary.
const MaxMessage, maxHaves = advert.MaxItem + 2*advert.Overhead, 1024

// Message has any of its parts.
type Message struct {
	Advert *advert.Advert
	// Acknowledged is how many more adverts the sender has read from this lane.
	Acknowledged int
	// Haves are a part of the summary with which a session starts, and Summarised ends that.
	Haves      []Have
	Summarised bool
	// Synchronised follows the adverts that the receiver's summary lacked.
	Synchronised bool
}

// Have says that an advert need not be sent.
type Have struct {
	_             struct{} `cbor:",toarray"`
	Root, Router  addressing.Domain
	Kind          advert.Kind
	Name          string
	Sequence, Sum uint64
}

type wire struct {
	Advert       []byte `cbor:"1,keyasint,omitempty"`
	Acknowledged uint16 `cbor:"2,keyasint,omitempty"`
	Haves        []Have `cbor:"3,keyasint,omitempty"`
	Summarised   bool   `cbor:"4,keyasint,omitempty"`
	Synchronised bool   `cbor:"5,keyasint,omitempty"`
}

// Encode returns what Decode reads.
func (m Message) Encode() []byte {
	w := wire{nil, uint16(m.Acknowledged), m.Haves, m.Summarised, m.Synchronised}
	if m.Advert != nil {
		w.Advert = m.Advert.Encode()
	}
	data, _ := cbor.Marshal(w) // has nothing that could fail
	return data
}

// Decode checks the form and the limits.
func Decode(data []byte) (m Message, err error) {
	var w wire
	mode, _ := cbor.DecOptions{MaxArrayElements: maxHaves}.DecMode() // the option is within its range
	if len(data) > MaxMessage || mode.Unmarshal(data, &w) != nil {
		return m, errors.New("a message is damaged, or too long")
	}
	if m = (Message{nil, int(w.Acknowledged), w.Haves, w.Summarised, w.Synchronised}); w.Advert != nil {
		m.Advert, err = advert.Decode(w.Advert)
	}
	return m, err
}
