package routeserver

import (
	"fmt"
	"net/netip"
	"testing"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/probe"
	"github.com/nira/nira/internal/speaker"
	"github.com/nira/nira/nrls"
	"github.com/nira/nira/tipp"
)

// twoExits prefers the fibre, and requires the cable for the names in hard.test.
func twoExits() *choices {
	now, office := time.Unix(1e9, 0), speaker.New(speaker.Config{Domain: "office", SlotBits: 8})
	for i, name := range []addressing.Domain{"cable", "fibre"} {
		_ = office.Add(speaker.Neighbour{Name: name, Relationship: tipp.Provider, Ordinary: true}, speaker.Memory{})
		office.SetUplink(now, name, []netip.Prefix{netip.MustParsePrefix(fmt.Sprintf("3fff:%d::/56", i+1))}, true)
	}
	office.Flush(now)
	t := newChoices()
	t.setSite(Site{SlotBits: 8, Chains: office.Chains(), UpGraph: office.UpGraph(), RouteServer: config.RouteServer{
		Prefer:   addressing.Path{"fibre"},
		Profiles: config.SiteProfiles{{Match: config.Match{Names: []config.Pattern{"*.hard.test"}}, Rule: choice.Rule{Require: choice.Terms{Domains: addressing.Path{"cable"}}}}},
	}})
	return &t
}

func TestAHardRuleBindsAnAddressThatAnotherNameShares(t *testing.T) {
	site, addr, now := twoExits(), netip.MustParseAddr("2001:db8::1"), time.Unix(1e9, 0)
	cable, fibre := site.exits[0].mark, site.exits[1].mark
	for _, c := range []struct {
		name config.Name
		want mark
	}{{"www.test", fibre}, {"pay.hard.test", cable}} {
		_, _ = site.learn(now, c.name, nrls.Host{Addresses: []netip.Addr{addr}})
		site.step(now, func(*peer, choice.Switch) {})
		p := site.plan()
		if p.pins[target{marks, addr}].mark != c.want || p.allowed[target{fibre, addr}] != (c.want == fibre) || p.rest[0] != fibre {
			t.Errorf("with %s: pins %v, allowed %v, rest %x", c.name, p.pins, p.allowed, p.rest)
		}
	}
}

func TestAFloodOfNamesLiftsNoHardRule(t *testing.T) {
	site, now := twoExits(), time.Unix(1e9, 0)
	learn := func(format string, i int) error {
		host := nrls.Host{Addresses: []netip.Addr{netip.MustParseAddr(fmt.Sprintf("2001:db8::%x", i))}}
		_, err := site.learn(now.Add(time.Duration(i)), config.Name(fmt.Sprintf(format, i)), host)
		return err
	}
	_ = learn("n%d.hard.test", 0)
	for i := range 2 * maxNames {
		_ = learn("n%d.test", i+1)
	}
	if len(site.peers) != maxNames || len(site.owners) != maxNames || site.peers["n0.hard.test"] == nil {
		t.Fatalf("%d names and %d addresses are left", len(site.peers), len(site.owners))
	}
	for i := 1; i <= maxNames; i++ {
		if err := learn("n%d.hard.test", i); (err != nil) != (i == maxNames) {
			t.Fatalf("name %d: %v", i, err)
		}
	}
}

func TestAGammaWeighsTheSitesOwnHalf(t *testing.T) {
	site := twoExits()
	s := site.site
	s.Chains[0].Hops, s.Chains[1].Hops = []tipp.Hop{{Risk: 1}, {Cost: 5}}, []tipp.Hop{{Risk: 5}, {Cost: 1}}
	for gamma, want := range []mark{site.exits[0].mark, site.exits[1].mark} {
		s.Profiles = config.SiteProfiles{{Match: config.Match{Names: []config.Pattern{"*"}}, Rule: choice.Rule{Gamma: new(float64(gamma))}}}
		if site.setSite(s); site.plan().rest[0] != want {
			t.Errorf("gamma %d takes the exit %x, not %x", gamma, site.plan().rest[0], want)
		}
	}
}

func TestAFlowLeavesAnAddressThatOnlyOurTranslationHasGivenIt(t *testing.T) {
	site, kept, lost := twoExits(), netip.MustParseAddr("2001:db8::1"), netip.MustParseAddr("2001:db8::2")
	planWith := func(addresses ...netip.Addr) plan {
		host := nrls.Host{Addresses: addresses}
		for _, addr := range addresses {
			host.Segments = append(host.Segments, nrls.Segment{Segment: addressing.Segment{Prefix: netip.PrefixFrom(addr, 128), Path: addressing.Path{"B1"}}})
		}
		_, _ = site.learn(time.Unix(1e9, 0), "www.test", host)
		return site.plan()
	}
	before, after, flow := planWith(kept, lost), planWith(kept), target{site.exits[0].mark, lost}
	if before.dead(flow, kept) || before.kills(before) {
		t.Error("it is moved while the name has both addresses")
	}
	if !after.kills(before) || !after.dead(flow, kept) {
		t.Error("it stays on an address that the name has lost")
	}
	if after.dead(flow, lost) {
		t.Error("one whose host has asked for that address is moved too")
	}
}

func TestAPlainNameThatChangesItsAddressKillsNothing(t *testing.T) {
	site := twoExits()
	planWith := func(address string) plan {
		_, _ = site.learn(time.Unix(1e9, 0), "www.test", nrls.Host{Addresses: []netip.Addr{netip.MustParseAddr(address)}})
		return site.plan()
	}
	if before := planWith("2001:db8::1"); planWith("2001:db8::2").kills(before) {
		t.Error("every connection is read, though none can have been translated")
	}
}

func TestThePlanHearsOfAFailedRouteThatIsNotTheBestToAnyAddress(t *testing.T) {
	site, now := twoExits(), time.Unix(1e9, 0)
	p, _ := site.learn(now, "www.test", nrls.Host{Addresses: []netip.Addr{netip.MustParseAddr("2001:db8::1")}})
	survey := func(silent choice.Pair) {
		p.channels[0].Survey(now)
		for range 1000 {
			now, p.touched = now.Add(time.Millisecond), true
			probes, _ := site.step(now, func(*peer, choice.Switch) {})
			for _, pair := range probes {
				if pair != silent {
					site.hear(probe.Result{Pair: pair, Sent: now, At: now.Add(time.Millisecond)})
				}
			}
		}
	}
	survey(choice.Pair{})
	before, spare := site.plan(), p.channels[0].Fittest()[1]
	site.stale = false
	if survey(spare); !site.stale {
		t.Error("no new plan is due")
	}
	if after := site.plan(); !after.kills(before) || !after.dead(target{site.exitOf(spare), spare.Dst}, spare.Dst) {
		t.Error("a flow would stay on that route")
	}
}
