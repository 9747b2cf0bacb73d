package flood

import (
	"math"
	"slices"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/interior/advert"
	"github.com/nira/nira/internal/trust"
)

// Each lane of each neighbour has a budget of our time, and may run ahead by burst. The costs
// are a few times the real ones, so that no neighbour has most of a processor.
const (
	messageCost   = 50 * time.Microsecond
	signatureCost = 500 * time.Microsecond
	// forgeryCost is for what no honest router would have passed on.
	forgeryCost = 50 * time.Millisecond
	// An urgent body is decoded, and a bulky one only hashed.
	urgentByteCost, bulkByteCost = 100 * time.Nanosecond, 10 * time.Nanosecond
	burst                        = time.Second
)

// Neighbour is one session.
type Neighbour struct {
	name  addressing.Domain
	send  func(Lane, Message)
	lanes [Lanes]queue
	spent [Lanes]time.Time
}

// Synchronised reports whether the neighbour has sent all that we lacked when we met.
func (n *Neighbour) Synchronised() bool {
	return n.lanes[Urgent].synchronised && n.lanes[Bulk].synchronised
}

// Meet starts a session with a summary of what we have. send must not block.
func (f *Flooder) Meet(name addressing.Domain, send func(Lane, Message)) *Neighbour {
	n := &Neighbour{name: name, send: send}
	f.neighbours = append(f.neighbours, n)
	for lane := range Lanes {
		var haves []Have
		n.lanes[lane].waiting = map[*buffer]*backlog{}
		for _, b := range f.buffers {
			for topic, e := range b.entries {
				if laneOf(topic.Kind) == lane && e.advert != nil {
					haves = append(haves, Have{Root: b.origin.Root, Router: b.origin.Router, Kind: topic.Kind, Name: topic.Name, Sequence: e.version.Sequence, Sum: e.version.Sum})
					n.lanes[lane].add(b, topic)
				}
			}
		}
		for part := range slices.Chunk(haves, maxHaves) {
			send(lane, Message{Haves: part})
		}
		send(lane, Message{Summarised: true})
	}
	return n
}

// Receive takes a message, and returns how long the lane must then be left unread.
func (f *Flooder) Receive(now time.Time, n *Neighbour, lane Lane, m Message) time.Duration {
	q, cost := &n.lanes[lane], messageCost*time.Duration(1+len(m.Haves)/32)
	q.acknowledge(m.Acknowledged)
	for _, h := range m.Haves {
		if b := f.buffers[advert.Origin{Root: h.Root, Router: h.Router}]; b != nil {
			q.heard(b, advert.Topic{Kind: h.Kind, Name: h.Name}, advert.Version{Sequence: h.Sequence, Sum: h.Sum})
		}
	}
	q.summarised, q.synchronised = q.summarised || m.Summarised, q.synchronised || m.Synchronised
	if m.Advert != nil {
		q.owed++
		cost += time.Duration(len(m.Advert.Body)) * [Lanes]time.Duration{urgentByteCost, bulkByteCost}[lane]
		news, err := f.consider(now, n, lane, m.Advert)
		if fault := trust.FaultOf(err); fault == trust.Forged || fault == advert.Forbidden {
			cost += forgeryCost
		} else if news || err != nil {
			cost += signatureCost
		}
		if err != nil {
			f.Rejected(n.name, err)
		}
	}
	if n.spent[lane].Before(now) {
		n.spent[lane] = now
	}
	n.spent[lane] = n.spent[lane].Add(cost)
	return max(0, n.spent[lane].Sub(now)-burst)
}

// heard notes that the neighbour has a version. If it lies, it alone goes without.
func (q *queue) heard(b *buffer, topic advert.Topic, v advert.Version) {
	if e := b.entries[topic]; e != nil && !e.version.After(v) {
		q.remove(b, topic)
	}
}

// consider makes the cheap checks first, and verifies a signature only for what it would keep.
func (f *Flooder) consider(now time.Time, n *Neighbour, lane Lane, a *advert.Advert) (news bool, err error) {
	// The limit on numbers leaves us room to count on from any of our own.
	if laneOf(a.Kind) != lane || a.Kind == advert.Beacon || a.Kind == advert.Module || a.Sequence > math.MaxInt64 {
		return false, advert.Forbidden.Because("a %s numbered %d has no place in this lane", a.Kind, a.Sequence)
	}
	id, err := f.Verifier.Identify(a.Certificate)
	if err != nil {
		return false, err
	} else if err := a.AllowedBy(id.Certificate); err != nil {
		return false, err
	}
	b := f.buffers[id.Origin]
	if a.Kind == advert.Configuration { // which outlasts its certificate
		b = f.configuration
	} else if err := id.Current(now); err != nil {
		return false, err
	}
	if b == nil {
		err = f.makeRoom(id)
	} else if !b.wants(now, a) {
		n.lanes[lane].heard(b, a.Topic, a.Version())
		return false, nil
	}
	if err != nil {
		return false, err
	} else if err := f.Verifier.Genuine(a, id); err != nil {
		return false, err
	}
	switch b {
	case nil:
		f.keep(now, f.open(id), a, n)
	case f.ours:
		f.inherit(now, a, n)
	default:
		f.keep(now, b, a, n)
	}
	return true, nil
}
