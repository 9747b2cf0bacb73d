package ordinary

// patience is how many rounds of echoes in a row may go unanswered.
const patience = 4

// Hop is who answers an echo.
type Hop uint8

// The hops.
const (
	Router Hop = iota
	Beyond
)

// Health judges an uplink. It counts rounds and not time, so a busy processor fails no
// link, and any answer counts, so a long queue fails none either. The zero value works.
type Health struct{ missed [2]int }

// Failed returns the health of an uplink that must answer before it is believed.
func Failed() Health { return Health{[2]int{patience + 1, patience + 1}} }

// Round takes a bit for each Hop that has answered since the last round, and counts the
// echoes that are about to go.
func (h *Health) Round(answered uint32) {
	for hop := range h.missed {
		if answered&(1<<hop) != 0 {
			h.missed[hop] = 0
		}
		h.missed[hop] = min(h.missed[hop]+1, patience+1)
	}
}

// Answers reports whether a hop has answered lately.
func (h Health) Answers(hop Hop) bool { return h.missed[hop] <= patience }
