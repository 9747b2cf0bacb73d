package flood

import (
	"cmp"
	"slices"
	"time"

	"github.com/nira/nira/internal/interior/advert"
	"github.com/nira/nira/internal/trust"
)

// OverShare is the fault of a router for which its authority has no room.
const OverShare trust.Fault = "over_share"

// buffer has the latest adverts of one originator. Only items count towards its
// limit, since the other kinds have one place each.
type buffer struct {
	origin       advert.Origin
	rank         int
	entries      map[advert.Topic]*entry
	live         int // entries that have not expired
	bytes, limit int
	// Items up to floor have been dropped for room, and are refused until floorEnds. Otherwise they could circle.
	floor     uint64
	floorEnds time.Time
}

type entry struct {
	advert  *advert.Advert // nil once it has expired
	version advert.Version
	since   time.Time
	// signed means by this run of this router.
	signed bool
}

// charge is what an advert is taken to occupy.
func charge(kind advert.Kind, body []byte) int {
	const bookkeeping = 1024 // with the certificate
	if !kind.IsItem() {
		return 0
	}
	return bookkeeping + len(body)
}

func (e *entry) body() []byte {
	if e == nil || e.advert == nil {
		return nil
	}
	return e.advert.Body
}

// set replaces an entry, or with nil removes it.
func (b *buffer) set(topic advert.Topic, e *entry) {
	if old := b.entries[topic]; old != nil {
		if b.bytes -= charge(topic.Kind, old.body()); old.advert != nil {
			b.live--
		}
	}
	if e == nil {
		delete(b.entries, topic)
		return
	}
	if b.entries[topic], b.bytes = e, b.bytes+charge(topic.Kind, e.body()); e.advert != nil {
		b.live++
	}
}

// wants reports whether an advert would be news. After an expiry any other is, since
// its originator may have started again with its clock behind.
func (b *buffer) wants(now time.Time, a *advert.Advert) bool {
	switch e := b.entries[a.Topic]; {
	case e != nil && e.advert != nil:
		return a.Version().After(e.version)
	case e != nil:
		return a.Version() != e.version
	}
	return !a.Kind.IsItem() || a.Sequence > b.floor || now.After(b.floorEnds)
}

func (f *Flooder) open(id *advert.Identity) *buffer {
	b := &buffer{origin: id.Origin, rank: id.Rank, entries: map[advert.Topic]*entry{}, limit: id.Authority.Buffer}
	f.buffers[b.origin], f.ranked[b.rank] = b, append(f.ranked[b.rank], b)
	f.named[b.origin.Router] = append(f.named[b.origin.Router], b)
	slices.SortStableFunc(f.named[b.origin.Router], func(a, b *buffer) int { return a.rank - b.rank })
	return b
}

// makeRoom finds a place for one more router of an authority, if need be that of one whose adverts have all expired.
func (f *Flooder) makeRoom(id *advert.Identity) error {
	if len(f.ranked[id.Rank]) < id.Authority.Routers {
		return nil
	}
	for _, b := range f.ranked[id.Rank] {
		if b.live == 0 && b != f.ours {
			f.close(b)
			return nil
		}
	}
	return OverShare.Because("the authority of %s already has its %d routers; raise share.routers", id.Name, id.Authority.Routers)
}

func (f *Flooder) close(b *buffer) {
	is := func(other *buffer) bool { return other == b }
	delete(f.buffers, b.origin)
	f.ranked[b.rank] = slices.DeleteFunc(f.ranked[b.rank], is)
	if f.named[b.origin.Router] = slices.DeleteFunc(f.named[b.origin.Router], is); len(f.named[b.origin.Router]) == 0 {
		delete(f.named, b.origin.Router)
	}
}

// keep stores an advert, and queues it for all but the neighbour that it came from.
func (f *Flooder) keep(now time.Time, b *buffer, a *advert.Advert, from *Neighbour) *entry {
	e := &entry{advert: a, version: a.Version(), since: now}
	f.replace(b, a.Topic, e)
	for _, n := range f.neighbours {
		if q := &n.lanes[laneOf(a.Kind)]; n == from {
			q.remove(b, a.Topic)
		} else {
			q.add(b, a.Topic)
		}
	}
	if b.bytes > b.limit {
		f.trim(now, b)
	}
	return e
}

// replace is set, with all that follows from it.
func (f *Flooder) replace(b *buffer, topic advert.Topic, e *entry) {
	if e == nil || e.advert == nil {
		for _, n := range f.neighbours {
			n.lanes[laneOf(topic.Kind)].remove(b, topic)
		}
	}
	name := b.origin.Router
	before := f.believed(b)
	b.set(topic, e)
	switch after := f.believed(b); {
	case name == f.ours.origin.Router:
	case before != after:
		f.Changed(name, topic, after.entries[topic].body())
		for _, other := range []*buffer{before, after} {
			for topic := range other.entries {
				f.Changed(name, topic, after.entries[topic].body())
			}
		}
	case after == b:
		f.Changed(name, topic, e.body())
	}
}

// believed returns the buffer that speaks for a name. If two authorities have certified one, that of the first does.
func (f *Flooder) believed(b *buffer) *buffer {
	for _, namesake := range f.named[b.origin.Router] {
		if namesake.live > 0 {
			return namesake
		}
	}
	return b
}

// trim drops a full buffer's oldest items. An honest router uses half of its buffer, and renews
// what it has, so those are no longer its own.
func (f *Flooder) trim(now time.Time, b *buffer) {
	var topics []advert.Topic
	for topic, e := range b.entries {
		if topic.Kind.IsItem() && !e.signed {
			topics = append(topics, topic)
		}
	}
	slices.SortFunc(topics, func(x, y advert.Topic) int {
		return cmp.Compare(b.entries[x].version.Sequence, b.entries[y].version.Sequence)
	})
	// Freeing an eighth spreads the cost of sorting.
	for ; len(topics) > 0 && b.bytes > b.limit-b.limit/8; topics = topics[1:] {
		b.floor, b.floorEnds = b.entries[topics[0]].version.Sequence, now.Add(Renewal)
		f.replace(b, topics[0], nil)
	}
}

func (f *Flooder) expire(now time.Time) {
	for _, b := range f.buffers {
		if b == f.configuration || b == f.ours {
			continue
		}
		for topic, e := range b.entries {
			if age := now.Sub(e.since); age >= remembered {
				f.replace(b, topic, nil)
			} else if age >= Lifetime && e.advert != nil {
				f.replace(b, topic, &entry{version: e.version, since: e.since})
			}
		}
		if len(b.entries) == 0 {
			f.close(b)
		}
	}
}
