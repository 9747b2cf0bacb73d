package sim

import (
	"crypto/ed25519"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/exposure"
	"github.com/nira/nira/internal/fib"
	"github.com/nira/nira/tipp"
)

// The rules use few ports, so that they overlap. The last two are ephemeral.
const lastPort, firstEphemeral = 12, 11

// firewall is a world in which one host has random rules, and has announced them.
type firewall struct {
	world
	all       tables
	home      addressing.Domain
	rules     exposure.Rules
	table     exposure.Table
	lans      map[addressing.Domain][]addressing.Segment
	announcer *exposure.Announcer
	relays    map[addressing.Domain]*exposure.Relay
	stops     map[addressing.Domain]bool // aggregation points
	now       time.Time
}

func newFirewall(w world, quotas []int) *firewall {
	w.settle()
	f := &firewall{
		world: w, all: w.tables(), lans: map[addressing.Domain][]addressing.Segment{}, relays: map[addressing.Domain]*exposure.Relay{},
		stops: map[addressing.Domain]bool{}, now: time.Unix(1e9, 0),
	}
	places := exposure.Places{}
	for i, d := range w.Graph.Domains {
		for _, c := range w.Speaker(i).Chains() {
			lan, name := c.Segment, exposure.Source(d.Name).Fold()
			lan.Prefix = addressing.LAN(c.Prefix, d.SlotBits)
			f.lans[d.Name], places[name] = append(f.lans[d.Name], lan), append(places[name], exposure.Place{Segment: c.Segment, Own: lan.Prefix})
		}
		quota := rapid.SampledFrom(quotas).Draw(w.t, "quota")
		f.relays[d.Name], f.stops[d.Name] = exposure.NewRelay(d.Name), rapid.IntRange(0, 5).Draw(w.t, "aggregate") == 5
		f.relays[d.Name].Review(exposure.Hierarchy{
			Chains: w.Speaker(i).Chains(), Customer: fib.Customers(f.all[d.Name]), Aggregate: f.stops[d.Name], HostQuota: quota, CustomerQuota: quota,
		})
		for _, n := range w.Speaker(i).Neighbours() {
			f.relays[d.Name].Open(f.now, exposure.NeighbourLink(n.Name))
		}
	}
	names := slices.Sorted(maps.Keys(f.lans))
	deepest := slices.MaxFunc(w.chains(), func(a, b tipp.Chain) int { return len(a.Path) - len(b.Path) })
	f.home = rapid.SampledFrom(append(addressing.Path{holder(deepest)}, names...)).Draw(w.t, "home")
	f.announcer = exposure.NewAnnouncer(ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)), time.Minute)
	f.announcer.Open(f.now)
	f.relays[f.home].Open(f.now, exposure.HostLink(1))
	for range 2 { // the first rules must leave no trace
		f.rules = f.drawRules(names)
		f.table = exposure.Resolve(f.rules, places, f.home)
		f.announcer.Set(f.now, f.table, f.lans[f.home], 1, exposure.Ports{Protocol: exposure.UDP, First: firstEphemeral, Last: lastPort})
		f.spread()
	}
	return f
}

func (f *firewall) drawRules(names addressing.Path) exposure.Rules {
	var set []exposure.Rule
	for range rapid.IntRange(1, 6).Draw(f.t, "rules") {
		first := rapid.Uint16Range(1, lastPort).Draw(f.t, "first")
		rule := exposure.Rule{Port: exposure.Port(rapid.SampledFrom([]uint8{exposure.TCP, exposure.UDP, 0}).Draw(f.t, "protocol"), first)}
		kind := rapid.SampledFrom([]string{"region", "sources", "block"}).Draw(f.t, "kind")
		if rule.Block = kind == "block"; kind == "region" {
			rule.Through = append(slices.DeleteFunc(slices.Clone(names), func(addressing.Domain) bool { return rapid.IntRange(0, 3).Draw(f.t, "outside") == 3 }), f.home)
		} else {
			rule.Port.Last = rapid.Uint16Range(first, lastPort).Draw(f.t, "last")
		}
		for _, d := range rapid.SliceOfN(rapid.SampledFrom(names), 0, map[bool]int{false: 3}[rule.Block]).Draw(f.t, "from") {
			rule.From = append(rule.From, exposure.Source(d))
		}
		set = append(set, rule)
	}
	return exposure.Rules{Closed: rapid.Bool().Draw(f.t, "closed")}.With(set)
}

// spread carries messages, through their encoding, until there are none.
func (f *firewall) spread() {
	decode := func(m exposure.Message, up bool) exposure.Message {
		m, err := exposure.Decode(m.Encode(), map[bool]tipp.Relationship{true: tipp.Customer, false: tipp.Provider}[up])
		for i := 0; err == nil && i < len(m.Set); i++ {
			err = m.Set[i].Verify()
		}
		if err != nil {
			f.t.Fatal(err)
		}
		return m
	}
	for busy := true; busy; f.now = f.now.Add(300 * time.Millisecond) {
		busy = false
		f.announcer.Flush(f.now, func(m exposure.Message) {
			busy = true
			f.relays[f.home].Receive(f.now, exposure.HostLink(1), decode(m, true))
		})
		for _, d := range f.Graph.Domains {
			f.relays[d.Name].Flush(f.now, func(to exposure.Link, m exposure.Message) {
				if busy = true; to == exposure.HostLink(1) {
					f.announcer.Receive(decode(m, false))
				} else {
					f.relays[f.named(addressing.Domain(to)).name].Receive(f.now, exposure.NeighbourLink(d.Name), decode(m, len(m.Receipts) == 0))
				}
			})
		}
	}
	if !f.announcer.Settled() {
		f.t.Fatalf("the host still waits for receipts: %+v", f.announcer.Standing())
	}
}

// longest is the slow and obvious match.
func (f *firewall) longest(protocol uint8, port uint16) (best *exposure.Rule) {
	key := func(r exposure.Rule) string {
		return fmt.Sprintf("%03d %v %03d %03d", len(r.Port.Each())*int(r.Port.Last-r.Port.First+1), !r.Block, r.Port.Protocol, r.Port.First)
	}
	for _, r := range f.rules.Services {
		if r.Port.Has(protocol, port) && (best == nil || key(r) < key(*best)) {
			best = &r
		}
	}
	return best
}

func (f *firewall) inRegion(r *exposure.Rule, d addressing.Domain) bool {
	return len(r.Through) == 0 || r.Through.Contains(d) || slices.Contains(r.From, exposure.Source(d))
}

// permits judges by names alone.
func (f *firewall) permits(source addressing.Segment, route addressing.Path, protocol uint8, port uint16) bool {
	r := f.longest(protocol, port)
	if r == nil || r.Block {
		return r == nil && !f.rules.Closed
	}
	named := slices.ContainsFunc(r.From, func(s exposure.Source) bool { return source.Path.Contains(addressing.Domain(s)) })
	return (named || len(r.From) == 0) && !slices.ContainsFunc(route, func(d addressing.Domain) bool { return !f.inRegion(r, d) })
}

// knows reports whether an announcement is to get as far as a domain.
func (f *firewall) knows(chain addressing.Segment, d addressing.Domain) bool {
	at := chain.Path.Index(d)
	return at >= 0 && !slices.ContainsFunc(chain.Path[at+1:], func(below addressing.Domain) bool { return f.stops[below] })
}

// eachPacket gives one from each LAN to each of the host's addresses and ports, and the place on its route of the border that drops it.
func (f *firewall) eachPacket(each func(source, chain addressing.Segment, route addressing.Path, p exposure.Packet, dropped int)) {
	for _, d := range f.Graph.Domains {
		for _, source := range f.lans[d.Name] {
			for _, chain := range f.lans[f.home] {
				src, dst := addressing.Address(source.Prefix, 2, 1), addressing.Address(chain.Prefix, 1, 1)
				route, _ := f.all.walk(d.Name, src, dst)
				for i := 0; i < 2*lastPort && route[len(route)-1] == f.home; i++ {
					p := exposure.Packet{Src: src, Dst: dst, Protocol: []uint8{exposure.TCP, exposure.UDP}[i%2], Port: uint16(1 + i/2)}
					hop := p
					each(source, chain, route, p, slices.IndexFunc(route, func(d addressing.Domain) bool {
						defer func() { hop.From = d }()
						return !f.relays[d].Filter(f.now).Passes(hop)
					}))
				}
			}
		}
	}
}

// Theorem 1 of the ROFL paper: an announcement reaches all who may have it, and nobody else.
func TestAnnouncementsStayOnTheirChainsAndInTheirRegions(t *testing.T) {
	confined, withheld := 0, 0
	rapid.Check(t, func(t *rapid.T) {
		f := newFirewall(newWorld(t, 2), []int{exposure.MaxTotal})
		for name, relay := range f.relays {
			held := map[netip.Prefix]exposure.Announcement{}
			for _, h := range relay.Holdings() {
				held[h.Destination] = h.Announcement
			}
			for _, s := range f.announcer.Standing() {
				got, has := held[s.Destination]
				if delete(held, s.Destination); has != f.knows(s.Chain, name) {
					t.Fatalf("%s has the announcement of %v: %v", name, s.Chain, has)
				} else if !has {
					continue
				}
				for _, service := range s.Services {
					rule := f.longest(service.Ports[0].Protocol, service.Ports[0].First)
					may := rule == nil || !slices.ContainsFunc(s.Chain.Path[s.Chain.Path.Index(name):], func(d addressing.Domain) bool { return !f.inRegion(rule, d) })
					if sees := slices.ContainsFunc(got.Services, func(g exposure.Service) bool { return slices.Equal(g.Ports, service.Ports) }); sees != may {
						t.Fatalf("%s sees %v of %v: %v", name, service, s.Chain, sees)
					} else if !may {
						withheld++
					} else if service.Region != nil {
						confined++
					}
				}
			}
			if len(held) > 0 {
				t.Fatalf("%s has what the host no longer announces: %v", name, held)
			}
		}
	})
	if confined == 0 || withheld == 0 {
		t.Errorf("%d confined services were passed on and %d withheld, so the test shows too little", confined, withheld)
	}
}

// Theorem 2: permitted packets arrive, and the first border that knows the rule drops the others.
func TestPermittedPacketsArriveAndOthersAreDroppedEarly(t *testing.T) {
	outcomes := map[string]int{}
	rapid.Check(t, func(t *rapid.T) {
		f := newFirewall(newWorld(t, 2), []int{exposure.MaxTotal})
		f.eachPacket(func(source, chain addressing.Segment, route addressing.Path, p exposure.Packet, dropped int) {
			permitted, rule := f.permits(source, route, p.Protocol, p.Port), f.longest(p.Protocol, p.Port)
			if admitted := f.table.Find(p.Protocol, p.Port).To(chain).Has(p.Src); admitted != permitted {
				t.Fatalf("the host admits %+v by %v: %v; the rule is %+v", p, route, admitted, rule)
			}
			first := slices.IndexFunc(route, func(d addressing.Domain) bool {
				return f.knows(chain, d) && (rule == nil || !slices.ContainsFunc(chain.Path[chain.Path.Index(d):], func(d addressing.Domain) bool { return !f.inRegion(rule, d) }))
			})
			passes := permitted || p.Protocol == exposure.UDP && p.Port >= firstEphemeral
			if passes != (dropped < 0) || dropped > first {
				t.Fatalf("%+v by %v is dropped at %d, and %d knows the rule %+v", p, route, dropped, first, rule)
			}
			outcomes[fmt.Sprint(passes, dropped >= 0 && dropped < len(route)-1, rule != nil && len(rule.Through) > 0)]++
		})
	})
	if len(outcomes) < 6 {
		t.Errorf("the test shows too little: %v", outcomes)
	}
}

func TestAggregationDropsNoPermittedPacketAndTheHostKnowsWhoDrops(t *testing.T) {
	leaked := 0
	rapid.Check(t, func(t *rapid.T) {
		f := newFirewall(newWorld(t, 2), []int{1000, 0, 4, 6, 9, 20, 40})
		standing := f.announcer.Standing()
		f.eachPacket(func(source, _ addressing.Segment, route addressing.Path, p exposure.Packet, dropped int) {
			permitted := f.permits(source, route, p.Protocol, p.Port)
			if permitted && dropped >= 0 {
				t.Fatalf("%+v by %v is dropped at %d", p, route, dropped)
			} else if !permitted && dropped < 0 && p.Protocol == exposure.TCP {
				leaked++
			}
			var told addressing.Domain
			if i := slices.IndexFunc(standing, func(s exposure.Standing) bool { return s.Destination.Contains(p.Dst) }); i >= 0 {
				told, _ = standing[i].Dropper(route, p)
			}
			if route.Index(told) != dropped {
				t.Fatalf("%+v by %v is dropped at %d, and the host says by %q", p, route, dropped, told)
			}
		})
	})
	if leaked == 0 {
		t.Error("no quota was ever passed")
	}
}
