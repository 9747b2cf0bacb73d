package activity

import "time"

// The directions, as indexes and as bits of directions.
const sent, heard = 0, 1

type directions uint8

// track is a channel's counters. One that the kernel does not have is 0.
type track struct {
	last, now [2]uint64
	logged    directions
	streak    int // of readings with packets both ways
}

// moved reports new packets in a direction.
func (t *track) moved(direction int) bool {
	if t.now[direction] == 0 && t.last[direction] == 0 {
		return t.logged>>direction&1 == 1
	}
	return t.now[direction] != 0 && t.now[direction] != t.last[direction]
}

// tracker turns counters into readings.
type tracker map[Channel]*track

func (tr tracker) get(channel Channel) *track {
	if tr[channel] == nil {
		tr[channel] = &track{}
	}
	return tr[channel]
}

// reading takes what has been entered since the last, and forgets idle channels.
func (tr tracker) reading(at time.Time) Reading {
	r := Reading{At: at}
	for channel, t := range tr {
		sending, hearing, flowing := t.now[sent] > 0, t.now[heard] > 0, t.streak >= flowingAfter
		switch {
		case flowing && sending && hearing:
			r.Flowing = append(r.Flowing, channel)
		case flowing && sending:
			r.Stalled, t.streak = append(r.Stalled, channel), 0
		default:
			// When a flow ends, its last packets each way may be unanswered.
			didSend, didHear := t.moved(sent) || flowing && !hearing, t.moved(heard) || flowing
			if didSend {
				r.Sent = append(r.Sent, channel)
			}
			if didHear {
				r.Heard = append(r.Heard, channel)
			}
			if t.streak++; flowing || !didSend || !didHear {
				t.streak = 0
			}
		}
		if t.last, t.now, t.logged = t.now, [2]uint64{}, 0; !sending && !hearing {
			delete(tr, channel)
		}
	}
	return r
}
