package flood

import (
	"bytes"
	"time"

	"github.com/nira/nira/internal/interior/advert"
)

// renewAtOnce bounds the signatures in one Flush, so that bad news need not wait for them.
const renewAtOnce = 8

// own is what a router originates.
type own struct {
	ours     *buffer
	sequence uint64
	// Until inheritUntil, the items of an earlier run are left as they are.
	inheritUntil time.Time
	due          []advert.Topic
}

// Advertise floods a body, or with nil withdraws it. The caller has checked the topic, and does not modify the body.
func (f *Flooder) Advertise(now time.Time, topic advert.Topic, body []byte) error {
	b := f.ours
	old := b.entries[topic]
	if old != nil && old.signed && (old.body() == nil) == (body == nil) && bytes.Equal(old.body(), body) {
		return nil
	} else if old == nil && body == nil && now.After(f.inheritUntil) {
		return nil
	}
	growth := charge(topic.Kind, body)
	if old != nil {
		growth -= charge(topic.Kind, old.body())
	}
	// The other half is for what others still hold, and we have withdrawn.
	if growth > 0 && b.bytes+growth > b.limit/2 {
		return OverShare.Because("this router's items would pass %d bytes, which is half of its buffer; raise its authority's share.megabytes on every router", b.limit/2)
	}
	f.sign(now, topic, body)
	return nil
}

// sign takes its number from the clock, so that a restart needs nothing stored. If the
// clock is behind, an earlier run's adverts come back to us, and we count on from them.
func (f *Flooder) sign(now time.Time, topic advert.Topic, body []byte) {
	f.sequence = max(f.sequence+1, uint64(max(0, now.UnixMicro())))
	f.keep(now, f.ours, f.Signer.Sign(topic, f.sequence, body), nil).signed = true
}

// inherit takes an advert of ours that is newer than we have.
func (f *Flooder) inherit(now time.Time, a *advert.Advert, from *Neighbour) {
	f.sequence = max(f.sequence, a.Sequence)
	if e := f.ours.entries[a.Topic]; e != nil && e.signed {
		f.sign(now, a.Topic, e.body())
	} else if a.Body != nil && a.Kind != advert.State && now.After(f.inheritUntil) {
		f.sign(now, a.Topic, nil)
	} else {
		f.keep(now, f.ours, a, from)
	}
}

// review finds what must be signed again.
func (f *Flooder) review(now time.Time) {
	f.due = nil
	for topic, e := range f.ours.entries {
		if e.body() == nil && now.Sub(e.since) >= Lifetime {
			f.replace(f.ours, topic, nil)
		} else if f.stale(now, e) {
			f.due = append(f.due, topic)
		}
	}
}

func (f *Flooder) stale(now time.Time, e *entry) bool {
	return e.body() != nil && (e.signed && now.Sub(e.since) >= Renewal || !e.signed && now.After(f.inheritUntil))
}

// renew signs a few of those, withdrawing what an earlier run left. It reports whether there are more.
func (f *Flooder) renew(now time.Time) bool {
	for range min(len(f.due), renewAtOnce) {
		topic := f.due[0]
		f.due = f.due[1:]
		if e := f.ours.entries[topic]; f.stale(now, e) && e.signed {
			f.sign(now, topic, e.body())
		} else if f.stale(now, e) {
			f.sign(now, topic, nil)
		}
	}
	return len(f.due) > 0
}
