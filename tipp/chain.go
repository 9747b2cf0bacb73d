package tipp

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/nira/nira/addressing"
)

// The bounds of a Hop's MTU.
const (
	// MinMTU is IPv6's.
	MinMTU = 1280
	// MaxMTU stands for "no link" at the top of a global chain.
	MaxMTU = math.MaxUint16
)

// Hop is what policy needs to know of a domain on a chain, and of the link
// above it: to its provider, or at the top to its peer. A route may turn below
// the top, so totals would not do.
type Hop struct {
	Tags []string `json:"tags,omitempty"`
	// Risk is the domain's own word, as Tags are.
	Risk uint32 `json:"risk,omitempty"`
	Cost uint32 `json:"cost,omitempty"`
	// Draining means that the link works, but is soon to be taken down.
	Draining bool     `json:"draining,omitempty"`
	MTU      int      `json:"mtu"`
	LinkTags []string `json:"link_tags,omitempty"`
}

// Chain is a segment, with a Hop for each of its domains.
type Chain struct {
	addressing.Segment
	Hops []Hop `json:"hops"`
	// Expires is set once the prefix is withdrawn. It works until then.
	Expires time.Time `json:"expires,omitzero"`
	// Proof has each grant from the root down.
	Proof Proof `json:"proof,omitempty"`
}

// Withdrawn reports whether the prefix is in its grace period.
func (c Chain) Withdrawn() bool { return !c.Expires.IsZero() }

// Total returns the sum of some hops' costs, the least MTU, and all the tags, sorted.
func Total(hops []Hop) (cost uint64, mtu int, tags []string) {
	mtu = MaxMTU
	for _, h := range hops {
		cost, mtu, tags = cost+uint64(h.Cost), min(mtu, h.MTU), slices.Concat(tags, h.Tags, h.LinkTags)
	}
	return cost, mtu, tagSet(tags)
}

func tagSet(tags []string) []string { return slices.Compact(slices.Sorted(slices.Values(tags))) }

// Validate checks a chain that came from someone else.
func (c Chain) Validate() error {
	if err := errors.Join(c.Segment.Validate(), c.Fits()); err != nil {
		return err
	} else if len(c.Hops) != len(c.Path) {
		return fmt.Errorf("the chain of %s has %d domains and %d hops", c.Prefix, len(c.Path), len(c.Hops))
	} else if len(c.Proof) > MaxProof {
		return fmt.Errorf("the proof of %s has %d bytes; the limit is %d", c.Prefix, len(c.Proof), MaxProof)
	}
	_, mtu, tags := Total(c.Hops)
	for _, tag := range tags {
		if err := CheckTag(tag); err != nil {
			return err
		}
	}
	if mtu < MinMTU {
		return errors.New("a chain's MTU is under 1280")
	}
	return nil
}

// Fits checks the limits that a chain can outgrow on its way down.
func (c Chain) Fits() error {
	tags := 0
	for _, h := range c.Hops {
		tags += len(h.Tags) + len(h.LinkTags)
	}
	if len(c.Path) > addressing.MaxPath || tags > maxTags {
		return fmt.Errorf("the chain of %s has %d domains and %d tags; the limits are %d and %d", c.Prefix, len(c.Path), tags, addressing.MaxPath, maxTags)
	}
	return nil
}
