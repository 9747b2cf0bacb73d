package exposure

import (
	"crypto/ed25519"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/tipp"
)

var (
	hostKey   = ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	chain     = addressing.Segment{Prefix: netip.MustParsePrefix("3fff:1:1000::/36"), Path: addressing.Path{"B1", "R1"}}
	ownBlock  = netip.MustParsePrefix("3fff:1:1000::1:0/112")
	n1Block   = netip.MustParsePrefix("3fff:1:1100::1:0/112")
	ephemeral = Ports{Protocol: UDP, First: 32768, Last: 60999}
	start     = time.Unix(1e9, 0)
)

func rules(closed bool, lines ...string) Rules {
	var set []Rule
	for _, line := range lines {
		var r Rule
		words := strings.Fields(line)
		if err := r.Port.UnmarshalText([]byte(words[0])); err != nil {
			panic(err)
		}
		for _, word := range words[1:] {
			if domain, through := strings.CutPrefix(word, "through="); through {
				r.Through = append(r.Through, addressing.Domain(domain))
			} else if r.Block = word == "block"; !r.Block {
				r.From = append(r.From, Source(word))
			}
		}
		set = append(set, r)
	}
	return Rules{Closed: closed}.With(set)
}

func signed(block netip.Prefix, at time.Time, r Rules) Announcement {
	a, _ := Resolve(r, nil, "R1").Announce(chain, block, ephemeral)
	a.Lifetime = time.Minute
	return a.Sign(hostKey, at.UnixMicro())
}

func newRelay() *Relay {
	r := NewRelay("R1")
	r.Review(Hierarchy{Chains: []tipp.Chain{{Segment: chain}}, HostQuota: 100, CustomerQuota: 100, Customer: func(addr netip.Addr) addressing.Domain {
		return map[bool]addressing.Domain{true: "N1"}[netip.MustParsePrefix("3fff:1:1100::/40").Contains(addr)]
	}})
	for _, l := range []Link{"b1", "n1", "n2", HostLink(1), HostLink(2)} {
		r.Open(start, l)
	}
	return r
}

func sent(r *Relay, now time.Time) map[Link]Message {
	all := map[Link]Message{}
	r.Flush(now, func(l Link, m Message) { all[l] = m })
	return all
}

func TestOnlyTheHolderMayAnnounceOrWithdraw(t *testing.T) {
	for _, c := range []struct {
		from  Link
		block string
		holds bool
	}{
		{HostLink(1), "3fff:1:1000::1:0/112", true},
		{"n1", "3fff:1:1100::1:0/112", true},
		{HostLink(2), "3fff:1:1000::1:0/112", false},
		{HostLink(1), "3fff:1:1100::1:0/112", false},
		{HostLink(1), "3fff:1:1f00::1:0/112", false},
		{"n1", "3fff:1:1000::1:0/112", false},
		{"n2", "3fff:1:1100::1:0/112", false},
		{"n1", "3fff:2::1:0/112", false},
	} {
		r, block := newRelay(), netip.MustParsePrefix(c.block)
		r.Receive(start, c.from, Message{Set: []Announcement{signed(block, start, rules(true))}})
		r.Receive(start, "n2", Message{Forget: []netip.Prefix{block}})
		out := sent(r, start)
		verdict := out[c.from].Receipts[0].Verdicts[0]
		if r.Filter(start) != nil != c.holds || len(out["b1"].Set) == 1 != c.holds || verdict.Outcome == Rejected == c.holds {
			t.Errorf("%+v: got %+v", c, out)
		}
	}
}

func TestAnyChangeBreaksTheSignature(t *testing.T) {
	original := func() Announcement {
		return signed(n1Block, start, rules(true, "tcp/22 3fff:2::/32", "tcp/80", "udp/53 through=N1"))
	}
	if err := original().For("B1").Verify(); err != nil {
		t.Fatal(err)
	}
	for name, change := range map[string]func(*Announcement){
		"opened":            func(a *Announcement) { a.Closed = false },
		"moved":             func(a *Announcement) { a.Destination = ownBlock },
		"prolonged":         func(a *Announcement) { a.Serial++ },
		"a source":          func(a *Announcement) { a.Services[0].Sources = Anyone() },
		"a port":            func(a *Announcement) { a.Services[0].Ports[0].Last++ },
		"ephemeral":         func(a *Announcement) { a.Ephemeral.First = 1 },
		"a region":          func(a *Announcement) { a.Services[2].Region[1] = "B1" },
		"a service dropped": func(a *Announcement) { a.Services = a.Services[:2] },
		"a service hidden": func(a *Announcement) {
			a.Withheld, a.Services = append(a.Withheld, a.Services[0].digest()), a.Services[1:]
		},
		"no key": func(a *Announcement) { a.Key = nil },
	} {
		a := original()
		if change(&a); a.Verify() == nil {
			t.Errorf("%s: it still verifies", name)
		}
	}
}

func TestAnAnnouncementExpiresUnlessItIsRenewed(t *testing.T) {
	r, h, now := newRelay(), NewAnnouncer(hostKey, time.Minute), start
	h.Open(now)
	h.Set(now, Resolve(rules(true), nil, "R1"), []addressing.Segment{chain}, 1, ephemeral)
	var first *Filter
	for ; now.Sub(start) < time.Hour; now = h.Flush(now, func(m Message) { r.Receive(now, HostLink(1), m) }) {
		if first == nil {
			first = r.Filter(now)
		} else if r.Filter(now) != first {
			t.Fatalf("the filter has changed after %s", now.Sub(start))
		}
	}
	sent(r, now)
	if later := now.Add(time.Minute); first == nil || r.Filter(later) != nil || !slices.Equal(sent(r, later)["b1"].Forget, []netip.Prefix{ownBlock}) {
		t.Error("it was never in force, has outlived its host, or is not withdrawn")
	}
}

func TestOldAnnouncementsDoNotComeBack(t *testing.T) {
	r, now := newRelay(), start.Add(time.Second)
	r.Receive(now, "n1", Message{Set: []Announcement{signed(n1Block, now, rules(true)), signed(n1Block, start, rules(true, "tcp/22"))}})
	if r.Filter(now).Passes(Packet{Src: ownBlock.Addr(), Dst: n1Block.Addr(), Protocol: TCP, Port: 22}) {
		t.Error("a replay has opened a port")
	}
	r.Open(now, "n1")
	if r.Filter(now) == nil || r.Filter(now.Add(resumeTime)) != nil {
		t.Error("what a new session does not repeat must stand for a moment, and then go")
	}
	now = now.Add(time.Minute)
	if r.Receive(now, "n1", Message{Set: []Announcement{signed(n1Block, start, rules(true))}}); r.Filter(now) != nil {
		t.Error("one that has expired is in force")
	}
}

func TestAFloodOfChangesIsPacedAndBounded(t *testing.T) {
	r, messages := newRelay(), 0
	for i := range 1000 {
		now := start.Add(time.Duration(i) * time.Millisecond)
		r.Receive(now, "n1", Message{Set: []Announcement{signed(Block(addressing.Address(n1Block, uint16(i%200), 0)), now, rules(true, "tcp/22"))}})
		if _, ok := sent(r, now)["b1"]; ok {
			messages++
		}
	}
	if messages > messageBurst+messageRate || r.total > 100 || len(r.Holdings()) < 20 {
		t.Errorf("%d messages have gone in a second, and %d announcements have %d entries", messages, len(r.Holdings()), r.total)
	}
}

func TestRulesWithTheSameSourcesMerge(t *testing.T) {
	a := signed(ownBlock, start, rules(false, "tcp/22 3fff:2::/32", "tcp/23-25 3fff:2:1::/48 3fff:2::/32", "udp/22 3fff:2::/32", "tcp/80", "53 block"))
	var got []string
	for _, s := range a.Services {
		for _, p := range s.Ports {
			got = append(got, p.String())
		}
		got = append(got, strings.Repeat("+", len(s.Sources)))
	}
	if want := "tcp/22-25 udp/22 + tcp/53 udp/53 "; strings.Join(got, " ") != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestMalformedMessagesAreRefused(t *testing.T) {
	for name, change := range map[string]func(*Announcement){
		"a whole prefix": func(a *Announcement) { a.Destination = chain.Prefix },
		"overlaps":       func(a *Announcement) { a.Services = append(a.Services, a.Services[0]) },
		"IPv4":           func(a *Announcement) { a.Services[0].Sources = Sources{netip.MustParsePrefix("10.0.0.0/8")} },
		"for ever":       func(a *Announcement) { a.Lifetime = 2 * MaxLifetime },
		"a protocol":     func(a *Announcement) { a.Services[0].Ports[0].Protocol = 0 },
	} {
		a := signed(ownBlock, start, rules(true, "tcp/22"))
		change(&a)
		if _, err := Decode(Message{Set: []Announcement{a}}.Encode(), tipp.Host); err == nil {
			t.Errorf("%s: it is accepted", name)
		}
	}
	for _, from := range []tipp.Relationship{tipp.Peer, tipp.Provider} {
		if _, err := Decode(Message{Forget: []netip.Prefix{ownBlock}}.Encode(), from); err == nil {
			t.Errorf("a %s may withdraw", from)
		}
	}
}

func FuzzDecode(f *testing.F) {
	f.Add(Message{Set: []Announcement{signed(n1Block, start, rules(true, "tcp/22 3fff:2::/32", "udp/53 through=N1"))}}.Encode().Body)
	f.Fuzz(func(t *testing.T, body []byte) {
		m, _ := Decode(tipp.Services{Body: body}, tipp.Customer)
		r := newRelay()
		r.Receive(start, "n1", m)
		for l, out := range sent(r, start) {
			if _, err := Decode(out.Encode(), map[bool]tipp.Relationship{true: tipp.Customer, false: tipp.Provider}[l == "b1"]); err != nil || r.total > 100 {
				t.Errorf("it sends %s what that refuses, or keeps %d entries: %v", l, r.total, err)
			}
		}
	})
}

func TestAWidePrefixAdmitsNoIdentityAndNoWay(t *testing.T) {
	table := Resolve(rules(true, "tcp/22 2000::/3 fc00::/7", "tcp/80 ::/0"), nil, "R1")
	for addr, want := range map[string]bool{
		"2001:20::1": false, "2001:2f:ffff::1": false, "fc6e:1::1": false, "1fff::1": false,
		"2000::1": true, "2001:1f:ffff::1": true, "2001:30::": true, "3fff::1": true, "fc6d::1": true, "fc6f::": true, "fd00::1": true,
	} {
		if addr := netip.MustParseAddr(addr); table.Find(TCP, 22).Sources.Has(addr) != want || !table.Find(TCP, 80).Sources.Has(addr) {
			t.Errorf("%s: want admitted to be %v", addr, want)
		}
	}
}
