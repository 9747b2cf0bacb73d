package listing

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/nrls"
	"github.com/nira/nira/tipp"
)

func chain(prefix string, peer addressing.Domain, withdrawn bool) tipp.Chain {
	c := tipp.Chain{Segment: addressing.Segment{Prefix: netip.MustParsePrefix(prefix), Path: addressing.Path{"R2", "N1"}, Peer: peer}}
	if withdrawn {
		c.Expires = time.Unix(1, 0)
	}
	return c
}

func TestAWithdrawnPrefixKeepsItsSegmentAndYieldsItsAddress(t *testing.T) {
	old, fresh, peering := chain("3fff:1:1100::/40", "", true), chain("3fff:2:1100::/40", "", false), chain("fdf0:1413:668c:1000::/53", "R3", false)
	for want, chains := range map[string][]tipp.Chain{"[3fff:2:1100::1]": {peering, old, fresh}, "[3fff:1:1100::1]": {peering, old}, "[]": {peering}} {
		h := record("n1.nira.test", chains, 4)
		if got := fmt.Sprint(h.Addresses); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
		for _, c := range chains {
			if !slices.ContainsFunc(h.Segments, func(s nrls.Segment) bool { return s.Held == c.Prefix && s.LAN == netip.PrefixFrom(c.Prefix.Addr(), 64) }) {
				t.Errorf("%s is not in %+v", c.Prefix, h.Segments)
			}
		}
	}
}

func TestManyPeeringsCrowdOutNoGlobalPrefix(t *testing.T) {
	var chains []tipp.Chain
	for i := range 100 {
		chains = append(chains, chain(fmt.Sprintf("fd00:%x::/49", i), "R3", false))
	}
	global := chain("3fff:1:1100::/40", "", true)
	if h := record("n1.nira.test", append(chains, global), 4); len(h.Segments) != tipp.MaxHostChains || h.Segments[0].Held != global.Prefix {
		t.Errorf("got %d segments, and first %+v", len(h.Segments), h.Segments[0])
	}
}
