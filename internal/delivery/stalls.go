package delivery

import (
	"maps"
	"time"
)

// This file follows TCP connections that get nothing through. Each retry doubles the wait for
// the next, so they soon come too seldom for a sum, or for the flow's account to last.
const (
	// backedOff is a stall longer than chance gives, and than the wait before a second SYN.
	backedOff = 1500 * time.Millisecond
	// longestRetry is over TCP's longest wait, of two minutes.
	longestRetry = 130 * time.Second
	// nearlyAll leaves room for the options of acknowledgements, which count as payload.
	nearlyAll = 0.9
)

// stalls has up to MaxFlows of them. It outlasts a change of route, so that
// each further route is judged by a single retry.
type stalls map[Flow]stall

type stall struct {
	first, last time.Time // of the reports that showed its losses
	data        bool      // was lost, so acknowledgements that arrive do not end it
	heard       Count     // as of the last of them
}

// endedBy reports whether the peer has heard enough since the last loss.
func (s stall) endedBy(a *account) bool {
	more := a.heard
	if more == s.heard || more.Packets > s.heard.Packets && more.Bytes > s.heard.Bytes { // or else its count has begun again
		more = Count{Packets: more.Packets - s.heard.Packets, Bytes: more.Bytes - s.heard.Bytes}
	}
	return more.Packets > 0 && (a.amountOf(more).hasData() || !s.data)
}

// note takes a flow's sample, and reports whether it has lost a retry after backing off.
// A loss counts only if it is the route's: its query came, and through no queue of ours.
func (s *stalls) note(now time.Time, a *account, fate sample, blamed bool) bool {
	old, known := (*s)[a.Flow]
	switch {
	case a.Protocol != TCP:
	case fate.sent == 0: // the first report of a route shows no loss, but may show a retry that has arrived
		if known && old.endedBy(a) {
			delete(*s, a.Flow)
		}
	case fate.lost < nearlyAll*fate.sent:
		if a.hadData || !old.data {
			delete(*s, a.Flow)
		}
	case !blamed:
	case known:
		(*s)[a.Flow] = stall{old.first, now, old.data || a.hadData, a.heard}
		return now.Sub(old.first) >= backedOff
	case len(*s) < MaxFlows:
		if *s == nil {
			*s = stalls{}
		}
		(*s)[a.Flow] = stall{now, now, a.hadData, a.heard}
	}
	return false
}

// forget drops the connections that have given up.
func (s stalls) forget(now time.Time) {
	maps.DeleteFunc(s, func(_ Flow, old stall) bool { return now.Sub(old.last) > longestRetry })
}
