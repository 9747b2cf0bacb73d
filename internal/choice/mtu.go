package choice

import (
	"math"
	"time"
)

// pathMTUTime is how long a Packet Too Big is believed, as RFC 8201 advises.
const pathMTUTime = 10 * time.Minute

// TooBig reports a Packet Too Big. A forged one only makes packets smaller.
func (c *Chooser) TooBig(now time.Time, pair Pair, mtu int) {
	if r := c.byPair[pair]; r != nil && mtu < r.mtu(now) {
		r.pathMTU, r.pathMTUEnds = max(mtu, 1280), now.Add(pathMTUTime)
	}
}

func (c *candidate) mtu(now time.Time) int {
	if now.Before(c.pathMTUEnds) {
		return min(c.MTU, c.pathMTU)
	}
	return c.MTU
}

// MTU returns the largest packet that the carriers take.
func (c *Chooser) MTU(now time.Time) int {
	mtu := math.MaxUint16
	for _, r := range c.carriers() {
		mtu = min(mtu, r.mtu(now))
	}
	return mtu
}

// Narrowest returns the largest packet that every route takes.
func (c *Chooser) Narrowest(now time.Time) int {
	mtu := math.MaxUint16
	for _, r := range c.candidates {
		mtu = min(mtu, r.mtu(now))
	}
	return mtu
}
