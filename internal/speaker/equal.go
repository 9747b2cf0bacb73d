package speaker

import (
	"slices"

	"github.com/nira/nira/tipp"
)

// This file says whether a value is news.

func sameHop(a, b tipp.Hop) bool {
	return a.Risk == b.Risk && a.Cost == b.Cost && a.Draining == b.Draining && a.MTU == b.MTU && slices.Equal(a.Tags, b.Tags) && slices.Equal(a.LinkTags, b.LinkTags)
}

func sameChain(a, b tipp.Chain) bool {
	return a.Equal(b.Segment) && slices.EqualFunc(a.Hops, b.Hops, sameHop) && a.Expires.Equal(b.Expires) && a.Proof == b.Proof
}

func sameTransit(a, b tipp.Transit) bool { return sameChain(a.Near, b.Near) && sameChain(a.Far, b.Far) }

func sameRecord(a, b tipp.Record) bool {
	return a.Link == b.Link && a.Up == b.Up && a.Proof == b.Proof && slices.Equal(a.Forward, b.Forward) && slices.Equal(a.Back, b.Back)
}
