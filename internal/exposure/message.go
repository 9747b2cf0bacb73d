package exposure

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/fxamacker/cbor/v2"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/format"
	"github.com/nira/nira/tipp"
)

// A message has so many announcements at most, and so many of its other items.
const maxSet, maxItems, maxReason = 256, 4096, 400

// version is that of a Message, and of the announcements in it.
const version = 1

// Message is the body of tipp.Services. Announcements go up a chain, and receipts down.
type Message struct {
	// Version is left out while it is 1.
	Version  uint64         `cbor:"0,keyasint,omitempty"`
	Set      []Announcement `cbor:"1,keyasint,omitempty"`
	Forget   []netip.Prefix `cbor:"2,keyasint,omitempty"`
	Receipts []Receipt      `cbor:"3,keyasint,omitempty"`

	failed []failure
}

// failure is an announcement that has not passed Check.
type failure struct {
	Announcement
	err error
}

// Outcome is what a border has done with an announcement.
type Outcome string

// The outcomes. One that is Aggregated has passed a quota.
const (
	Enforced   Outcome = "enforced"
	Aggregated Outcome = "aggregated"
	Rejected   Outcome = "rejected"
)

// Verdict is one border's.
type Verdict struct {
	Domain  addressing.Domain `cbor:"1,keyasint" json:"domain"`
	Outcome Outcome           `cbor:"2,keyasint" json:"outcome"`
	Reason  string            `cbor:"3,keyasint,omitempty" json:"reason,omitempty"`
	// Room is the entries that an Aggregated one had.
	Room int `cbor:"4,keyasint,omitempty" json:"-"`
	// Last means that the border passes it no further.
	Last bool `cbor:"5,keyasint,omitempty" json:"-"`
}

// Receipt has the verdicts on an announcement, from the bottom of its chain up.
type Receipt struct {
	Destination netip.Prefix `cbor:"1,keyasint"`
	Serial      int64        `cbor:"2,keyasint"`
	Verdicts    []Verdict    `cbor:"3,keyasint"`
}

// Complete reports whether no further border is to be heard from.
func (r Receipt) Complete() bool { return len(r.Verdicts) > 0 && r.Verdicts[len(r.Verdicts)-1].Last }

func (r Receipt) valid() bool {
	return validBlock(r.Destination) && len(r.Verdicts) <= addressing.MaxPath && !slices.ContainsFunc(r.Verdicts, func(v Verdict) bool {
		return misnamed(v.Domain) || len(v.Reason) > maxReason || !slices.Contains([]Outcome{Enforced, Aggregated, Rejected}, v.Outcome)
	})
}

// Encode returns the message for a session.
func (m Message) Encode() tipp.Services { return tipp.Services{Body: marshal(m)} }

// Decode accepts only a message that is well formed, within the limits, and fit for its sender's role.
func Decode(s tipp.Services, from tipp.Relationship) (m Message, err error) {
	mode, err := cbor.DecOptions{MaxArrayElements: MaxEntries, DupMapKey: cbor.DupMapKeyEnforcedAPF, IndefLength: cbor.IndefLengthForbidden, TagsMd: cbor.TagsForbidden}.DecMode()
	if err == nil {
		err = mode.Unmarshal(s.Body, &m)
	}
	if err != nil || m.Version > version {
		if later := format.CheckCBOR("the message of announcements", s.Body, version); later != nil {
			return Message{}, later
		}
	}
	below, above := from == tipp.Customer || from == tipp.Host, from == tipp.Provider || from == tipp.Border
	switch {
	case err != nil:
	case len(m.Set)+len(m.Forget) > 0 && !below, len(m.Receipts) > 0 && !above:
		err = fmt.Errorf("a %s may not send them in this direction", from)
	case len(m.Set) > maxSet || len(m.Forget)+len(m.Receipts) > maxItems:
		err = fmt.Errorf("a message may have %d announcements, and %d other items", maxSet, maxItems)
	case slices.ContainsFunc(m.Receipts, func(r Receipt) bool { return !r.valid() }):
		err = errors.New("a receipt is not valid")
	}
	for i := 0; err == nil && i < len(m.Set); i++ {
		err = m.Set[i].validate()
	}
	if err != nil {
		return Message{}, fmt.Errorf("malformed announcements: %w", err)
	}
	return m, nil
}

// Check sets aside, for a Relay to reject, the announcements that fail a test.
func (m *Message) Check(test func(Announcement) error) {
	m.Set = slices.DeleteFunc(m.Set, func(a Announcement) bool {
		err := test(a)
		if err != nil {
			m.failed = append(m.failed, failure{a, err})
		}
		return err != nil
	})
}

// batch gathers a message.
type batch struct {
	Message
	size int
}

// add appends an item to one of a batch's lists, and reports whether there was room.
func add[T any](b *batch, list *[]T, item T) bool {
	const enough = 1 << 20
	size := len(marshal(item))
	if b.size > 0 && b.size+size > enough || len(b.Set) == maxSet || len(b.Forget)+len(b.Receipts) == maxItems {
		return false
	}
	b.size, *list = b.size+size, append(*list, item)
	return true
}
