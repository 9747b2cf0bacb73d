// Package damping decides how long a link that has failed before must stay
// healthy until it is believed again.
package damping

import "time"

// firstHold follows the second failure. One failure is an accident, and costs
// nothing.
const firstHold = 250 * time.Millisecond

// Damper is one link's record. The zero value has never failed.
type Damper struct {
	failures int
	upSince  time.Time
}

// Up notes that the link works again, and returns when to believe it. The
// wait doubles with each failure, up to limit.
func (d *Damper) Up(now time.Time, limit time.Duration) time.Time {
	d.upSince = now
	return now.Add(min(d.hold(), limit))
}

// Down notes a failure. Each stretch of four times limit that the link had
// lasted forgives one earlier failure.
func (d *Damper) Down(now time.Time, limit time.Duration) {
	if limit > 0 {
		d.failures = max(0, d.failures-int(now.Sub(d.upSince)/(4*limit)))
	}
	// Counting past the limit would only slow forgiveness.
	if d.hold() < limit {
		d.failures++
	}
}

func (d *Damper) hold() time.Duration {
	if d.failures < 2 {
		return 0
	}
	return firstHold << (d.failures - 2)
}
