package agent

import (
	"net/netip"
	"testing"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/hostagent/internal/session"
	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/nrls"
)

func TestAnIdlePeerIsLookedUpUntilNRLSHasItsNewAddress(t *testing.T) {
	old, renumbered, static := netip.MustParseAddr("3fff:1:1::2"), netip.MustParseAddr("3fff:1:2::2"), netip.MustParseAddr("3fff:9::1")
	for what, c := range map[string]struct {
		published, told netip.Addr
		stranger, due   bool
	}{
		"the two agree":           {old, old, false, false},
		"NRLS is behind":          {old, renumbered, false, true},
		"NRLS has caught up":      {renumbered, renumbered, false, false},
		"nobody has asked for it": {old, renumbered, true, false},
	} {
		now := time.Now()
		p := &peer{lookedUp: now, stranger: c.stranger, followed: follow, terms: choice.Policy{{Avoid: choice.Terms{Domains: addressing.Path{"R2"}}}}}
		segment := nrls.Segment{Segment: addressing.Segment{Prefix: netip.PrefixFrom(c.published, 128), Path: addressing.Path{"B1"}}}
		p.host = nrls.Host{Name: "alice.nira.test", Addresses: []netip.Addr{c.published, static}, Segments: []nrls.Segment{segment}}
		p.far = session.State{Boot: 1, Addresses: []session.Address{{Addr: c.told}}}
		new(agent).reroute(p)
		if at := p.refreshAt(); c.due && !at.Equal(now.Add(follow)) || !c.due && !at.IsZero() {
			t.Errorf("%s: after a lookup at %v, the next is at %v", what, now, at)
		}
	}
}
