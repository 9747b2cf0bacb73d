package api

import (
	"errors"
	"net/netip"
	"testing"
)

func TestAnUnverifiedRouteNamesTheHalfAtFault(t *testing.T) {
	type results = map[netip.Addr]error
	src, dst := netip.MustParseAddr("3fff:1::1"), netip.MustParseAddr("3fff:2::1")
	a, b := errors.New("A has not signed it"), errors.New("B has not signed it")
	for want, c := range map[string]struct{ own, far results }{
		"on our half, A has not signed it":                                       {results{src: a}, results{dst: nil}},
		"on the far half, B has not signed it":                                   {results{src: nil}, results{dst: b}},
		"on our half, A has not signed it; on the far half, B has not signed it": {results{src: a}, results{dst: b}},
		"A has not signed it":                                                    {results{src: a}, results{dst: a}},
		"the far half is known only from DNS, which carries no proofs":           {},
	} {
		r := Routes{Routes: []Route{{Src: src, Dst: dst}, {Verified: true}}}
		if r.ExplainUnverified(c.own, c.far); r.Routes[0].Unverified != want || r.Routes[1].Unverified != "" {
			t.Errorf("want %q, got %+v", want, r.Routes)
		}
	}
}
