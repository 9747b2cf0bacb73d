package ordinary

import (
	"fmt"
	"net/netip"
	"testing"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/config"
)

func TestEachUplinkFindsItsOwnPrefixAndRouter(t *testing.T) {
	prefix, addr := netip.MustParsePrefix, netip.MustParseAddr
	system := System{Defaults: []Default{{1, addr("fe80::1")}, {1, addr("fe80::2")}, {Link: 2}}}
	for _, p := range []string{"2001:db8:1::/56", "2001:db8:1::/64", "3fff:0:1::/48", "3fff:0:2::/56", "2002::/16", "fd00::/48", "2001:db8:9::1/128"} {
		system.Unreachable = append(system.Unreachable, prefix(p))
	}
	all := []config.BorderUplink{{DelegatedFrom: addressing.Global()}, {DelegatedFrom: prefix("3fff::/20")}, {Prefix: prefix("3fff:0:2::/56"), Router: addr("fe80::9")}}
	for _, c := range []struct {
		uplink, link int
		present      netip.Addr
		want         string
	}{
		{0, 1, netip.Addr{}, "{[2001:db8:1::/56] fe80::1 true}"},
		{0, 1, addr("fe80::2"), "{[2001:db8:1::/56] fe80::2 true}"},
		{0, 3, addr("fe80::2"), "{[2001:db8:1::/56] invalid IP false}"},
		{1, 2, netip.Addr{}, "{[3fff:0:1::/48] invalid IP true}"},
		{2, 1, netip.Addr{}, "{[3fff:0:2::/56] fe80::9 true}"},
	} {
		if got := fmt.Sprint(system.Find(all[c.uplink], all, c.link, c.present)); got != c.want {
			t.Errorf("%+v: found %s", c, got)
		}
	}
}

func TestFourSilentRoundsFailAHopAndOneAnswerRestoresIt(t *testing.T) {
	var h Health
	for round := range 6 { // the first sends, and has nothing to miss
		if h.Round(1 << Router); h.Answers(Beyond) != (round < 4) || !h.Answers(Router) {
			t.Fatalf("after round %d: %+v", round, h)
		}
	}
	if h.Round(1 << Beyond); !h.Answers(Beyond) || Failed().Answers(Beyond) {
		t.Errorf("after an answer: %+v", h)
	}
}
