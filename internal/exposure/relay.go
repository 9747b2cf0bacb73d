package exposure

import (
	"bytes"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/deadline"
)

const (
	// MaxTotal is the entries that one border keeps for all.
	MaxTotal = 1 << 18
	// resumeTime is how long a new session has to repeat what the last one announced.
	resumeTime = 5 * time.Second
)

// Relay is a border's part: the paper's RouteProp. Tell it of events, then call Flush. It is not safe for concurrent use.
type Relay struct {
	domain    addressing.Domain
	hierarchy Hierarchy
	entries   map[netip.Prefix]*entry
	used      map[Link]int
	total     int
	outboxes  outboxes

	filter  *Filter
	changed bool // the filter is out of date
	sweepAt time.Time
}

// entry is an announcement in force, as we enforce it.
type entry struct {
	Announcement
	from     Link
	above    addressing.Domain
	verdicts []Verdict // ours, and then those from above
	compiled Host
	expires  time.Time
	resuming bool // it is from an earlier session
}

// NewRelay returns one that holds nothing until Review.
func NewRelay(domain addressing.Domain) *Relay {
	return &Relay{domain: domain, entries: map[netip.Prefix]*entry{}, used: map[Link]int{}, outboxes: newOutboxes()}
}

// Open reports a new session.
func (r *Relay) Open(now time.Time, l Link) {
	r.outboxes.open(l)
	for block, e := range r.entries {
		if e.from == l {
			e.expires, e.resuming = deadline.Earliest(e.expires, now.Add(resumeTime)), true
			r.sweepAt = deadline.Earliest(r.sweepAt, e.expires)
		} else if NeighbourLink(e.above) == l {
			r.outboxes.announce(l, block)
		}
	}
}

// Close reports the end of one. What it announced stands until it expires.
func (r *Relay) Close(l Link) { r.outboxes.close(l) }

// Receive takes a message that Decode has passed.
func (r *Relay) Receive(now time.Time, from Link, m Message) {
	for _, block := range m.Forget {
		r.withdraw(from, block)
	}
	for _, f := range m.failed {
		r.reject(from, f.Announcement, f.err.Error())
	}
	for _, a := range m.Set {
		r.take(now, from, a)
	}
	for _, receipt := range m.Receipts {
		if e := r.entries[receipt.Destination]; e != nil && e.Serial == receipt.Serial && NeighbourLink(e.above) == from {
			e.verdicts = append(e.verdicts[:1], receipt.Verdicts[:min(len(receipt.Verdicts), addressing.MaxPath-1)]...)
			r.acknowledge(e)
		}
	}
}

func (r *Relay) withdraw(from Link, block netip.Prefix) {
	if e := r.entries[block]; e != nil && e.from == from {
		r.remove(e)
		r.changed = true
	}
}

func (r *Relay) remove(e *entry) {
	delete(r.entries, e.Destination)
	r.total -= e.Entries()
	if r.used[e.from] -= e.Entries(); r.used[e.from] == 0 {
		delete(r.used, e.from)
	}
	r.outboxes.announce(NeighbourLink(e.above), e.Destination)
}

// reject withdraws the last announcement too, which may close what its host has since opened.
func (r *Relay) reject(from Link, a Announcement, reason string) {
	r.withdraw(from, a.Destination)
	r.answer(from, a, Verdict{Outcome: Rejected, Reason: reason})
}

func (r *Relay) answer(to Link, a Announcement, v Verdict) {
	v.Domain, v.Last, v.Reason = r.domain, true, fmt.Sprintf("%.*s", maxReason/4, v.Reason) // a character has up to 4 bytes
	r.outboxes.acknowledge(to, Receipt{a.Destination, a.Serial, []Verdict{v}})
}

func (r *Relay) take(now time.Time, from Link, a Announcement) {
	old, left := r.entries[a.Destination], min(a.Lifetime, time.UnixMicro(a.Serial).Add(a.Lifetime).Sub(now))
	switch {
	case !r.hierarchy.Holds(from, a.Destination):
		r.reject(from, a, "the address is not the sender's")
		return
	case old != nil && !old.resuming && a.Serial < old.Serial && bytes.Equal(a.Key, old.Key):
		r.answer(from, a, Verdict{Outcome: Rejected, Reason: "a later one is in force"})
		return
	case left <= 0:
		r.reject(from, a, "it has expired; check the clocks of the host and the border")
		return
	case old != nil:
		r.remove(old)
	}
	quota := r.hierarchy.quota(from)
	room, verdict := max(0, min(quota-r.used[from], MaxTotal-r.total)), Verdict{Domain: r.domain, Outcome: Enforced}
	kept, fits := a.For(r.domain).Aggregate(room)
	if !fits || kept.Signature == nil {
		verdict.Outcome, verdict.Room = Aggregated, room
		verdict.Reason = fmt.Sprintf("it has %d entries, and a quota of %d has room for %d", a.Entries(), quota, room)
	}
	if !fits {
		r.changed = r.changed || old != nil
		r.answer(from, a, verdict)
		return
	}
	e := &entry{Announcement: kept, from: from, verdicts: []Verdict{verdict}, expires: now.Add(left)}
	if old != nil && old.Says(kept) {
		e.compiled = old.compiled
	} else {
		e.compiled, r.changed = kept.Compile(), true
	}
	r.entries[e.Destination], r.used[from], r.total = e, r.used[from]+e.Entries(), r.total+e.Entries()
	r.sweepAt, e.above = deadline.Earliest(r.sweepAt, e.expires), r.next(e)
	r.outboxes.announce(NeighbourLink(e.above), e.Destination)
	r.acknowledge(e)
}

// next returns where an entry goes. What we have aggregated is no longer the host's word, so it stops here.
func (r *Relay) next(e *entry) addressing.Domain {
	if e.verdicts[0].Outcome != Enforced {
		return ""
	}
	return r.hierarchy.above(e.Destination)
}

func (r *Relay) acknowledge(e *entry) {
	e.verdicts[0].Last = len(e.verdicts) == 1 && !r.outboxes.isOpen(NeighbourLink(e.above))
	r.outboxes.acknowledge(e.from, Receipt{e.Destination, e.Serial, slices.Clone(e.verdicts)})
}

// Review sets the hierarchy. A new quota holds from each announcement's next renewal.
func (r *Relay) Review(h Hierarchy) {
	r.hierarchy = h
	for block, e := range r.entries {
		if next := r.next(e); !r.hierarchy.Holds(e.from, block) {
			r.withdraw(e.from, block)
		} else if next != e.above {
			r.outboxes.announce(NeighbourLink(e.above), block)
			r.outboxes.announce(NeighbourLink(next), block)
			e.above, e.verdicts = next, e.verdicts[:1]
			r.acknowledge(e)
		}
	}
}

// Filter returns what to drop at a time. It is the same one until that changes.
func (r *Relay) Filter(now time.Time) *Filter {
	if deadline.Due(r.sweepAt, now) {
		r.sweepAt = time.Time{}
		for block, e := range r.entries {
			if deadline.Due(e.expires, now) {
				r.withdraw(e.from, block)
			} else {
				r.sweepAt = deadline.Earliest(r.sweepAt, e.expires)
			}
		}
	}
	if r.changed {
		hosts := make([]Host, 0, len(r.entries))
		for _, e := range r.entries {
			hosts = append(hosts, e.compiled)
		}
		r.filter, r.changed = NewFilter(hosts...), false
	}
	return r.filter
}

// Flush sends what is due, and returns when to call Filter and Flush again. A receipt says
// that a rule is in force, so put the Filter in place first.
func (r *Relay) Flush(now time.Time, send func(Link, Message)) time.Time {
	return deadline.Earliest(r.sweepAt, r.outboxes.flush(now, send, func(to Link, block netip.Prefix) (Announcement, bool) {
		if e := r.entries[block]; e != nil && NeighbourLink(e.above) == to {
			return e.For(e.above), true
		}
		return Announcement{}, false
	}))
}

// Holding is an announcement that a border has.
type Holding struct {
	Announcement
	From    Link
	Verdict Verdict
	Expires time.Time
}

// Holdings returns them in order.
func (r *Relay) Holdings() (all []Holding) {
	for _, block := range slices.SortedFunc(maps.Keys(r.entries), netip.Prefix.Compare) {
		e := r.entries[block]
		all = append(all, Holding{e.Announcement, e.from, e.verdicts[0], e.expires})
	}
	return all
}
