package nrls

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/nira/nira/internal/testbed"
	"github.com/nira/nira/internal/testbed/stockdns"
)

const aliceSegments = "_nira.alice.nira.test."

// signedTree is the zone "test", with "nira.test" below it. Knot signs both, and each has a relay
// for its only known server. "plain.test" is unsigned.
type signedTree struct {
	top, leaf           *testServer
	topRelay, leafRelay *relay
	anchors             []*dns.DS
	refused             atomic.Int32
}

func (s *testServer) digests(zone string) (all []*dns.DS) {
	s.until(zone+" DNSKEY", "257")
	reply, _, err := (&dns.Client{Net: "tcp"}).Exchange(new(dns.Msg).SetQuestion(zone, dns.TypeDNSKEY), s.address.String())
	if err != nil {
		s.t.Fatal(err)
	}
	for _, rr := range reply.Answer {
		if key := rr.(*dns.DNSKEY); key.Flags&dns.SEP != 0 {
			all = append(all, key.ToDS(dns.SHA256))
		}
	}
	return all
}

func startSignedTree(t *testing.T, policy string) *signedTree {
	s, plain := &signedTree{top: newServer(t), leaf: newServer(t)}, newServer(t)
	s.topRelay, s.leafRelay = startRelay(t, s.top.address), startRelay(t, s.leaf.address)
	text := zoneText + "www CNAME alice\nout CNAME www.plain.test.\nlost CNAME nobody\n*.wild AAAA 3fff::2\nreal.wild AAAA 3fff::3\n*.alias CNAME alice\n" +
		"below.empty AAAA 3fff::4\nmoved DNAME nira.test.\n"
	bob := alice()
	bob.Name, bob.Key = "bob.nira.test", make([]byte, 32)
	for _, rr := range slices.Concat(alice().Records(time.Minute), bob.Records(time.Minute)) {
		text += rr.String() + "\n"
	}
	testbed.Write(t, s.leaf.path("zone"), text)
	s.leaf.stock("knotd", stockdns.Server{Zone: "nira.test", File: s.leaf.path("zone"), Policy: policy})
	testbed.Write(t, plain.path("zone"), zoneText+"www AAAA 3fff::80\nback CNAME alice.nira.test.\n")
	plain.serve("{name: plain.test, file: zone}, {name: odd.test, file: zone}")
	testbed.Write(t, s.top.path("zone"), zoneText+fmt.Sprintf("nira NS a\nplain NS b\nodd NS b\nodd DS 1 200 2 %s\na A %s\nb A %s\n%s\n",
		strings.Repeat("00", 32), s.leafRelay.address.Addr(), plain.address.Addr(), s.leaf.digests("nira.test.")[0]))
	s.top.stock("knotd", stockdns.Server{Zone: "test", File: s.top.path("zone"), Policy: policy})
	s.anchors = s.top.digests("test.")
	return s
}

// client has an empty cache, and the relays are honest again.
func (s *signedTree) client(roots ...netip.AddrPort) *Client {
	s.topRelay.tamper.Store(nil)
	s.leafRelay.tamper.Store(nil)
	s.refused.Store(0)
	c := &Client{Hints: Hints{Zone: "test"}, port: s.top.address.Port(), Anchors: s.anchors, Refused: func(error) { s.refused.Add(1) }}
	for _, root := range append([]netip.AddrPort{s.topRelay.address}, roots...) {
		c.Hints.Servers = append(c.Hints.Servers, Host{Addresses: []netip.Addr{root.Addr()}})
	}
	return c
}

// verdict takes "NAME TYPE".
func verdict(t *testing.T, c *Client, question string) string {
	name, kind, _ := strings.Cut(question, " ")
	reply, err := c.Query(t.Context(), name, dns.StringToType[kind])
	if err != nil {
		return err.Error()
	}
	return fmt.Sprint(map[bool]string{true: "secure ", false: "unsigned "}[reply.AuthenticatedData], dns.RcodeToString[reply.Rcode], " ", len(reply.Answer))
}

func eachPolicy(t *testing.T, test func(t *testing.T, s *signedTree, optOut bool)) {
	for name, policy := range map[string]string{
		"NSEC":    "algorithm: ecdsap256sha256",
		"NSEC3":   "algorithm: ed25519\nnsec3: on\nnsec3-iterations: 3",
		"opt-out": "algorithm: rsasha256\nksk-size: 1024\nzsk-size: 1024\nnsec3: on\nnsec3-opt-out: on",
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, startSignedTree(t, policy), name == "opt-out")
		})
	}
}

func TestHonestAnswersOfKnotAreValidated(t *testing.T) {
	eachPolicy(t, func(t *testing.T, s *signedTree, optOut bool) {
		// What rests on the absence of a name is only as good as unsigned, where a zone opts out.
		covered := map[bool]string{false: "secure", true: "unsigned"}[optOut]
		unbound := newServer(t).stock("unbound", stockdns.Server{Zone: "test", Primary: s.top.address, Stubs: map[string]netip.AddrPort{"nira.test": s.leaf.address}})
		iterating, recursing := s.client(), &Client{Resolvers: []netip.AddrPort{unbound.address}, Anchors: s.anchors}
		for question, want := range map[string]string{
			aliceSegments + " SVCB":            "secure NOERROR 2",
			"ALICE.nira.test TXT":              "secure NOERROR 0",
			"nira.test DS":                     "secure NOERROR 1",
			"nira.test TXT":                    "secure NOERROR 0",
			"alice.nira.test DS":               "secure NOERROR 0",
			"www.nira.test AAAA":               "secure NOERROR 2",
			"www.nira.test CNAME":              "secure NOERROR 1",
			"www.nira.test TXT":                "secure NOERROR 1",
			"empty.nira.test AAAA":             "secure NOERROR 0",
			"_nira.alice.moved.nira.test SVCB": "secure NOERROR 3",
			"carol.nira.test AAAA":             covered + " NXDOMAIN 0",
			"zzz.nira.test AAAA":               covered + " NXDOMAIN 0",
			"a.b.empty.nira.test AAAA":         covered + " NXDOMAIN 0",
			"lost.nira.test AAAA":              covered + " NXDOMAIN 1",
			"a.b.wild.nira.test AAAA":          covered + " NOERROR 1",
			"a.wild.nira.test TXT":             covered + " NOERROR 0",
			"*.wild.nira.test AAAA":            "secure NOERROR 1",
			"a.alias.nira.test AAAA":           covered + " NOERROR 2",
		} {
			for how, c := range map[string]*Client{"from hints": iterating, "through Unbound": recursing} {
				if got := verdict(t, c, question); got != want {
					t.Errorf("%s %s: got %s, want %s", question, how, got, want)
				}
			}
		}
		for question, want := range map[string]string{
			"www.plain.test AAAA":    "unsigned NOERROR 1",
			"nobody.plain.test AAAA": "unsigned NXDOMAIN 0",
			"out.nira.test AAAA":     "unsigned NOERROR 2",
			"back.plain.test AAAA":   "unsigned NOERROR 2",
			"www.odd.test AAAA":      "unsigned NOERROR 1", // its algorithm is unknown
		} {
			if got := verdict(t, iterating, question); got != want {
				t.Errorf("%s: got %s, want %s", question, got, want)
			}
		}
		if h, err := iterating.Lookup(t.Context(), "alice.nira.test"); !h.Validated || !h.Key.Equal(alice().Key) || s.refused.Load() != 0 {
			t.Errorf("got %+v, %v, after %d refusals", h, err, s.refused.Load())
		}
		asked := s.leafRelay.keys.Load()
		if verdict(t, iterating, "bob.nira.test AAAA"); s.leafRelay.keys.Load() != asked {
			t.Error("the keys were not cached")
		}
	})
}

func without(all []dns.RR, kinds ...uint16) []dns.RR {
	return slices.DeleteFunc(all, func(rr dns.RR) bool { return slices.Contains(kinds, rr.Header().Rrtype) })
}

func strip(reply *dns.Msg, _ func(string, uint16) *dns.Msg) {
	reply.Answer, reply.Ns, reply.AuthenticatedData = without(reply.Answer, dns.TypeRRSIG), without(reply.Ns, dns.TypeRRSIG, dns.TypeNSEC, dns.TypeNSEC3), true
}

func record(text string) dns.RR {
	rr, err := dns.NewRR(text)
	if err != nil {
		panic(err)
	}
	return rr
}

// denyWith answers with nothing but what a server says beside its answers to some other questions.
func denyWith(server *testServer, questions ...string) tampering {
	return func(reply *dns.Msg, _ func(string, uint16) *dns.Msg) {
		reply.Answer, reply.Ns, reply.Authoritative = nil, nil, true
		for _, question := range questions {
			name, kind, _ := strings.Cut(question, " ")
			if other, _, err := (&dns.Client{Net: "tcp"}).Exchange(new(dns.Msg).SetQuestion(name, dns.StringToType[kind]).SetEdns0(4096, true), server.address.String()); err == nil {
				reply.Ns = append(reply.Ns, without(other.Ns, dns.TypeNS)...)
			}
		}
	}
}

// answerAs gives the signed answer for another name.
func answerAs(name string) tampering {
	return func(reply *dns.Msg, ask func(string, uint16) *dns.Msg) {
		other := ask(name, reply.Question[0].Qtype)
		reply.Answer, reply.Ns = other.Answer, other.Ns
		for _, rr := range reply.Answer {
			rr.Header().Name = reply.Question[0].Name
		}
	}
}

func TestTamperingIsRefused(t *testing.T) {
	eachPolicy(t, func(t *testing.T, s *signedTree, _ bool) {
		const key, wild = aliceSegments + " SVCB", "real.wild.nira.test AAAA"
		type asker = func(string, uint16) *dns.Msg
		for what, c := range map[string]struct {
			question string
			relay    *relay
			kind     uint16
			tampering
			want string
		}{
			"no signatures at all": {key, s.leafRelay, 0, strip, "has no signature"},
			"no signature":         {key, s.leafRelay, dns.TypeSVCB, strip, "SVCB has no signature"},
			"another's key":        {key, s.leafRelay, dns.TypeSVCB, answerAs("_nira.bob.nira.test."), "SVCB is wrong"},
			"a segment moved aside": {key, s.leafRelay, dns.TypeSVCB, func(m *dns.Msg, _ asker) {
				m.Answer, m.Ns = m.Answer[1:], m.Answer[:1]
			}, "SVCB is wrong"},
			"a bare denial":               {key, s.leafRelay, dns.TypeSVCB, denyWith(s.leaf), "denial of " + key + " has no signature"},
			"the denial of another type":  {key, s.leafRelay, dns.TypeSVCB, denyWith(s.leaf, aliceSegments+" TXT"), "nothing proves"},
			"the denials of other names":  {key, s.leafRelay, dns.TypeSVCB, denyWith(s.leaf, "alice.nira.test. TXT", "_nir.alice.nira.test. A", "a.alice.nira.test. A"), "nothing proves"},
			"the parent's denials":        {key, s.leafRelay, dns.TypeSVCB, denyWith(s.top, "nira0.test. A", "plain.test. DS", "c.test. A", "d.test. A"), "nothing proves"},
			"an alias denied":             {"www.nira.test AAAA", s.leafRelay, dns.TypeAAAA, denyWith(s.leaf, "www.nira.test. NSEC3", "www0.nira.test. A"), "fails DNSSEC"},
			"a wildcard for a real name":  {wild, s.leafRelay, dns.TypeAAAA, answerAs("a.wild.nira.test."), "may answer for"},
			"a real name denied by one":   {wild, s.leafRelay, dns.TypeAAAA, denyWith(s.leaf, "a.wild.nira.test. TXT"), "nothing proves"},
			"an unsigned delegation":      {key, s.topRelay, dns.TypeDS, denyWith(s.top, "plain.test. DS"), "nothing proves that there is no nira.test. DS"},
			"the child's denial of DS":    {key, s.topRelay, dns.TypeDS, denyWith(s.leaf, "nira.test. TXT"), "no signature by a key of test."},
			"an unknown algorithm for DS": {key, s.topRelay, dns.TypeDS, answerAs("odd.test."), "DS is wrong"},
			"a key added": {key, s.leafRelay, dns.TypeDNSKEY, func(m *dns.Msg, _ asker) {
				m.Answer = append(m.Answer, record("nira.test. DNSKEY 256 3 15 l02Woi0iS8Aa25FQkUd9RMzZHJpBoRQwAQEX1SxZJA4="))
			}, "DNSKEY is wrong"},
			"other keys": {key, s.topRelay, dns.TypeDNSKEY, func(m *dns.Msg, _ asker) { m.Answer = []dns.RR{record("test. DNSKEY 257 3 15 AAAA")} }, "matches the trust anchor"},
			"no keys":    {key, s.leafRelay, dns.TypeDNSKEY, denyWith(s.leaf), "nira.test. has no keys"},
			"a way out by an alias": {key, s.leafRelay, dns.TypeSVCB, func(m *dns.Msg, _ asker) {
				m.Answer = []dns.RR{record(aliceSegments + " CNAME www.plain.test.")}
			}, "CNAME has no signature"},
			"a way out above the anchor": {key, s.leafRelay, dns.TypeSVCB, func(m *dns.Msg, _ asker) {
				m.Answer = []dns.RR{record(". DNAME plain.test."), record(aliceSegments + " CNAME " + aliceSegments + "plain.test.")}
			}, "CNAME has no signature"},
			"an unsigned zone for a signer": {key, s.leafRelay, dns.TypeSVCB, func(m *dns.Msg, _ asker) {
				m.Answer[2].(*dns.RRSIG).SignerName = "plain.test."
			}, "SVCB has no signature"},
			"a DNAME that leads elsewhere": {"alice.moved.nira.test AAAA", s.leafRelay, dns.TypeAAAA, func(m *dns.Msg, _ asker) {
				m.Answer = append(without(m.Answer, dns.TypeCNAME), record("alice.moved.nira.test. CNAME bob.nira.test."))
			}, "CNAME has no signature"},
			"a flood of signatures": {key, s.leafRelay, dns.TypeSVCB, func(m *dns.Msg, _ asker) {
				for range 100 {
					wrong := dns.Copy(m.Answer[len(m.Answer)-1]).(*dns.RRSIG)
					wrong.Inception++
					m.Answer = slices.Insert(m.Answer, 0, dns.RR(wrong))
				}
			}, "more than 32 signatures"},
		} {
			client := s.client()
			c.relay.on(c.kind, c.tampering)
			if got := verdict(t, client, c.question); !strings.Contains(got, "fails DNSSEC validation") || !strings.Contains(got, c.want) || s.refused.Load() == 0 {
				t.Errorf("%s: got %s, after %d refusals", what, got, s.refused.Load())
			}
		}
	})
}

func TestALiarGivesWayAndLeavesNothingInTheCache(t *testing.T) {
	s := startSignedTree(t, "algorithm: ed25519")
	expect := func(what string, c *Client, refused bool) {
		t.Helper()
		if h, err := c.Lookup(t.Context(), "alice.nira.test"); !h.Validated || !h.Key.Equal(alice().Key) || (s.refused.Swap(0) > 0) != refused {
			t.Errorf("%s: got %+v, %v", what, h, err)
		}
	}
	// The first server is asked first, and the others only if it fails or is slow.
	c := s.client()
	c.rtt, c.Hints, c.Zone, c.Servers, c.Anchors = time.Second, Hints{}, "nira.test", []netip.AddrPort{s.leafRelay.address, s.leaf.address}, s.leaf.digests("nira.test.")
	s.leafRelay.on(0, strip)
	expect("one of two servers lies", c, true)

	c = s.client(s.top.address)
	c.rtt = time.Second
	impostor := startServer(t)
	s.topRelay.on(0, func(m *dns.Msg, _ func(string, uint16) *dns.Msg) {
		m.Extra = []dns.RR{record("a.test. A " + impostor.address.Addr().String())}
	})
	expect("one of two parents refers to an impostor", c, true)

	c = s.client()
	s.leafRelay.on(dns.TypeSVCB, answerAs("_nira.bob.nira.test."))
	if _, err := c.Lookup(t.Context(), "alice.nira.test"); err == nil || errors.Is(err, ErrUnknownName) {
		t.Errorf("got %v", err)
	}
	s.client()
	expect("the only server lies no more", c, false)
	s.leafRelay.on(dns.TypeSVCB, answerAs("_nira.bob.nira.test."))
	c.Expire("alice.nira.test")
	expect("it lies again, and the last good answer serves", c, true)

	c = s.client()
	s.leafRelay.on(dns.TypeAAAA, func(m *dns.Msg, _ func(string, uint16) *dns.Msg) {
		m.Rcode = dns.RcodeNameError
		m.Answer[0].Header().Ttl = 3000
	})
	if reply, err := c.Query(t.Context(), "alice.nira.test", dns.TypeAAAA); err != nil || reply.Rcode != dns.RcodeSuccess || reply.Answer[0].Header().Ttl > 60 {
		t.Errorf("what no signature covers was believed: %v, %v", reply, err)
	}
	s.leafRelay.on(0, strip)
	for what, anchors := range map[string][]*dns.DS{"no anchor": nil, "that of another zone": {record("example. DS 1 13 2 00").(*dns.DS)}} {
		if got := verdict(t, &Client{Servers: []netip.AddrPort{s.leafRelay.address}, Anchors: anchors}, "alice.nira.test AAAA"); got != "unsigned NOERROR 1" {
			t.Errorf("with %s, a server says that it has validated: %s", what, got)
		}
	}
}

func TestAWrongClockIsNamed(t *testing.T) {
	s := startSignedTree(t, "algorithm: ed25519")
	for _, skew := range []time.Duration{-24 * time.Hour, 365 * 24 * time.Hour} {
		c := s.client()
		c.skew = skew
		testbed.Contains(t, verdict(t, c, "alice.nira.test AAAA"), "holds from", "the clock says "+time.Now().Add(skew).UTC().Format("2006"), "check this machine's clock")
	}
}
