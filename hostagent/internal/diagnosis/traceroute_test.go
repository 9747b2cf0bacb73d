package diagnosis

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/icmp6"
	"github.com/nira/nira/internal/probe"
)

// routers answers as a row of them would, with the peer after the last. One with no name tells none.
type routers struct {
	*Run
	names addressing.Path
	// twice has each answer come again, ahead of the next.
	twice bool
}

func addressOf(hop int) netip.Addr { return netip.AddrFrom16([16]byte{0x3f, 0xff, 15: byte(hop)}) }

func (r routers) reply(result probe.Result) {
	if r.Heard(result); r.twice {
		r.Heard(result)
	}
}

func (r routers) Send(now time.Time, pair choice.Pair, tag probe.Tag, hopLimit int) {
	result := probe.Result{At: now, Sent: now, Tag: tag, From: pair.Dst}
	if hopLimit <= len(r.names) {
		result.From, result.Error = addressOf(hopLimit), &icmp6.Error{Expired: true}
	}
	r.reply(result)
}

func (r routers) AskName(pair choice.Pair, tag probe.Tag) {
	if name := r.names[pair.Dst.As16()[15]-1]; name != "" {
		r.reply(probe.Result{Tag: tag, From: pair.Dst, Name: name})
	}
}

func TestATraceNamesEachHopAsItsRouterDoes(t *testing.T) {
	route := choice.Route{Path: addressing.Path{"N1", "R2", "N3"}, Pairs: []choice.Pair{{Src: addressOf(100), Dst: addressOf(200)}}}
	for what, row := range map[string]routers{
		"as the route has them":         {names: route.Path},
		"one that the route leaves out": {names: addressing.Path{"N1", "R2", "B4", "N3"}},
		"one that tells no name":        {names: addressing.Path{"N1", "", "N3"}},
		"with duplicated answers":       {names: route.Path, twice: true},
	} {
		synctest.Test(t, func(t *testing.T) {
			row.Run = New(7, route)
			trace := row.Trace(t.Context(), row, func() {})
			var got, want []string
			for _, hop := range trace.Hops {
				got = append(got, fmt.Sprintf("%s %s", hop.Address, hop.Domain))
			}
			for i, name := range row.names {
				want = append(want, fmt.Sprintf("%s %s", addressOf(i+1), name))
			}
			if want = append(want, route.Pair().Dst.String()+" "); !trace.Reached || !slices.Equal(got, want) {
				t.Errorf("%s: got %q, and reached is %v; want %q", what, got, trace.Reached, want)
			}
		})
	}
}
