package nrls

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/testbed"
	"github.com/nira/nira/internal/testbed/stockdns"
)

const signedZone, zoneKeyFile = "{name: nira.test, file: zone, sign: true}", "nira.test.dnssec.pem"

// exportAnchors writes the files "anchor" and "anchor.bind", and returns the first.
func (s *testServer) exportAnchors() string {
	s.t.Helper()
	anchors, err := s.Anchors(s.t.Context(), "")
	if err != nil {
		s.t.Fatal(err)
	}
	var plain, bind strings.Builder
	for _, ds := range anchors.DS {
		fmt.Fprintln(&plain, ds.Record)
		fmt.Fprintf(&bind, "trust-anchors { %s static-ds %d %d %d %q; };\n", ds.Zone, ds.KeyTag, ds.Algorithm, ds.DigestType, ds.Digest)
	}
	testbed.Write(s.t, s.path("anchor"), plain.String())
	testbed.Write(s.t, s.path("anchor.bind"), bind.String())
	return plain.String()
}

// delv takes "NAME TYPE", and trusts what a server last exported for a zone.
func (s *testServer) delv(trusted *testServer, zone, question string) string {
	testbed.Need(s.t, "delv")
	args := []string{"@" + s.address.Addr().String(), "-p", fmt.Sprint(s.address.Port()), "-a", trusted.path("anchor.bind"), "+root=" + zone}
	name, kind, _ := strings.Cut(question, " ")
	out, _ := exec.Command("delv", append(args, "-q", name, "-t", kind)...).CombinedOutput()
	return string(out)
}

func (s *testServer) validator(trusted *testServer, zone string) *testServer {
	return newServer(s.t).stock("unbound", stockdns.Server{Zone: zone, Primary: s.address, Anchor: trusted.path("anchor")})
}

func (s *testServer) exchange(name string, kind uint16, proofs bool) *dns.Msg {
	s.t.Helper()
	reply, _, err := (&dns.Client{Net: "tcp"}).Exchange(new(dns.Msg).SetQuestion(name, kind).SetEdns0(1232, proofs), s.address.String())
	if err != nil {
		s.t.Fatalf("%s %s: %v", name, dns.Type(kind), err)
	}
	return reply
}

func serveAwkward(t *testing.T) *testServer {
	path, _ := filepath.Abs("testdata/awkward.zone")
	s := newServer(t).serve(fmt.Sprintf("{file: %q, sign: true, transfer_key: transfer}", path))
	s.exportAnchors()
	return s
}

func TestDelvValidatesEachKindOfAnswer(t *testing.T) {
	s := serveAwkward(t)
	const yes, no = "; fully validated", "; negative response, fully validated"
	for question, want := range map[string][]string{
		"@ DNSKEY": {yes, "257 3 13"}, "@ MX": {yes, "mail.awkward"}, "@ A": {no, "nxrrset"}, "_nira.NS SVCB": {yes, "B1"}, "big TXT": {yes}, "odd TYPE65280": {yes},
		"absent A": {no, "nxdomain"}, "a.b.absent A": {no, "nxdomain"}, "x.ns A": {no, "nxdomain"}, "* A": {no, "nxdomain"}, `\000 A`: {no, "nxdomain"}, `ns\000 A`: {no, "nxdomain"},
		"ns TXT": {no, "nxrrset"}, "ent.wild A": {no, "nxrrset"}, "ns NSEC": {yes, "AAAA RRSIG NSEC"}, "ns ANY": {yes},
		"x.y.wild A": {yes, "192.0.2.1"}, "*.wild A": {yes}, "x.wild MX": {no, "nxrrset"}, "x.ent.wild A": {no, "nxdomain"}, "x.star A": {no, "nxrrset"},
		"one A": {yes, "192.0.2.1"}, "x.aliases A": {yes, "192.0.2.25"}, "dangling A": {yes, "nxdomain"}, "tame.moved AAAA": {yes, "3fff::1"}, "moved A": {no},
		"child DS": {yes}, "unsigned DS": {no, "nxrrset"},
	} {
		question = strings.TrimPrefix(strings.Replace(question, " ", ".awkward.test. ", 1), "@.")
		t.Run(question, func(t *testing.T) { testbed.Contains(t, s.delv(s, "awkward.test", question), want...) })
	}
	other := newServer(t).serve(signedZone)
	other.exportAnchors()
	if out := newServer(t).serve(signedZone).delv(other, "nira.test", "ns.nira.test AAAA"); strings.Contains(out, "validated") {
		t.Errorf("another server's key passed:\n%s", out)
	}
}

// Unbound denies names from the NSEC records that it has cached, so one that says too much fails a later question.
func TestUnboundAndTheClientValidateAndGiveTheUnsignedAnswer(t *testing.T) {
	s := serveAwkward(t)
	s.compareWith(s.validator(s, "awkward.test"), nil)
}

func TestAStockSecondaryServesASignedZoneWithoutTheKey(t *testing.T) {
	for _, program := range []string{"knotd", "nsd"} {
		t.Run(program, func(t *testing.T) {
			t.Parallel()
			s := serveAwkward(t)
			copied := newServer(t).stock(program, stockdns.Server{Zone: "awkward.test", Primary: s.address})
			// Unbound takes NSD's proof for a wildcard that has no records, and not Knot 3.2's.
			s.compareWith(copied.validator(s, "awkward.test"), func(name string, _ bool) bool {
				return program == "knotd" && strings.HasSuffix(name, ".star.awkward.test.")
			})

			primary, secondary := newServer(t), newServer(t)
			const config = "{name: nira.test, file: zone, secondaries: [%q], transfer_key: transfer, sign: %t}"
			primary.serve(fmt.Sprintf(config, secondary.address, false))
			secondary.stock(program, stockdns.Server{Zone: "nira.test", Primary: primary.address})
			primary.configure(fmt.Sprintf(config, secondary.address, true))
			primary.reload()
			primary.exportAnchors()
			secondary.until("nira.test DNSKEY", "257 3 13")
			primary.update("add www.nira.test 60 AAAA 3fff::80")
			secondary.until("www.nira.test AAAA", "3fff::80")
			testbed.Contains(t, secondary.delv(primary, "nira.test", "www.nira.test AAAA"), "; fully validated")
			testbed.Contains(t, secondary.delv(primary, "nira.test", "x.nira.test AAAA"), "fully validated", "nxdomain")
			primary.configure(fmt.Sprintf(config, secondary.address, false))
			primary.reload()
			secondary.until("nira.test DNSKEY", "NOERROR []")
		})
	}
}

// compareWith asks a validator about every name of the awkward zone, and many near them.
func (s *testServer) compareWith(unbound *testServer, except func(name string, _ bool) bool) {
	t, names := s.t, map[string]bool{}
	for _, rr := range s.transferred("awkward.test.") {
		for _, start := range dns.Split(rr.Header().Name) {
			for _, label := range []string{"", "absent.", "two.deep.", "*.", "a.", strings.Repeat("z", 63) + "."} {
				names[label+rr.Header().Name[start:]] = true
			}
		}
	}
	if except != nil {
		maps.DeleteFunc(names, except)
	}
	asked, client := 0, &Client{Servers: []netip.AddrPort{s.address}, Anchors: s.digests("awkward.test.")}
	for _, name := range slices.Sorted(maps.Keys(names)) {
		for _, kind := range []uint16{dns.TypeMX, dns.TypeA, dns.TypeAAAA, dns.TypeTXT, dns.TypeCNAME, dns.TypeDS, dns.TypeSVCB, dns.TypeIPSECKEY} {
			want := s.exchange(name, kind, false)
			// Leave out what ends in another zone, or in a loop. Unbound 1.17 cannot validate a question for a DNAME's CNAME.
			denied := len(want.Ns) > 0 && want.Ns[0].Header().Rrtype == dns.TypeSOA
			answered := len(want.Answer) > 0 && want.Answer[len(want.Answer)-1].Header().Rrtype == kind
			if !denied && !answered || kind == dns.TypeCNAME && len(want.Answer) > 1 || name == "awkward.test." && kind == dns.TypeDS {
				continue
			}
			if got := verdict(t, client, name+" "+dns.Type(kind).String()); !strings.HasPrefix(got, "secure "+dns.RcodeToString[want.Rcode]) {
				t.Fatalf("the client says %s, and nira\n%v", got, want)
			}
			got := unbound.exchange(name, kind, true)
			got.Answer = slices.DeleteFunc(got.Answer, func(rr dns.RR) bool { return rr.Header().Rrtype == dns.TypeRRSIG })
			for _, rr := range slices.Concat(got.Answer, want.Answer) {
				rr.Header().Ttl = 0
			}
			if asked++; !got.AuthenticatedData || got.Rcode != want.Rcode || sortedText(got.Answer) != sortedText(want.Answer) {
				t.Fatalf("Unbound says\n%v\nand nira\n%v\n%s", got, want, unbound.log())
			}
		}
	}
	if asked < 1000 {
		t.Errorf("only %d questions were asked", asked)
	}
}

func TestAReferralSaysWhetherTheChildIsSigned(t *testing.T) {
	s := serveAwkward(t)
	testbed.Contains(t, s.dig("+dnssec A www.child.awkward.test"), "AUTHORITY: 4", "RRSIG\tDS 13 3")
	testbed.Contains(t, s.dig("+dnssec A www.unsigned.awkward.test"), "AUTHORITY: 3", `unsigned\000.awkward.test. NS RRSIG NSEC`, "RRSIG\tNSEC 13 3")
	testbed.Contains(t, s.dig("+nodnssec A www.child.awkward.test"), "AUTHORITY: 2")
}

func TestUpdatesAndEndedLeasesAreSigned(t *testing.T) {
	s := newServer(t)
	testbed.Write(t, s.path("zone"), strings.Replace(zoneText, "86400 60", "86400 0", 1))
	s.serve(signedZone).exportAnchors()
	unbound := s.validator(s, "nira.test")
	expect := func(question string, rcode int, part string) {
		t.Helper()
		name, kind, _ := strings.Cut(question, " ")
		testbed.Contains(t, s.delv(s, "nira.test", question), "fully validated", part)
		testbed.Eventually(t, func() error {
			if got := unbound.exchange(name, dns.StringToType[kind], true); !got.AuthenticatedData || got.Rcode != rcode || len(got.Answer) > 0 && !strings.Contains(got.String(), part) {
				return errors.New(got.String())
			}
			return nil
		})
	}
	expect("www.nira.test. AAAA", dns.RcodeNameError, "nxdomain")
	s.update("add www.nira.test 0 AAAA 3fff::80")
	expect("www.nira.test. AAAA", dns.RcodeSuccess, "3fff::80")
	s.update("add www.nira.test 0 AAAA 3fff::7")
	expect("www.nira.test. AAAA", dns.RcodeSuccess, "3fff::7")
	s.update("delete www.nira.test AAAA", "add below.www.nira.test 0 TXT hi")
	expect("www.nira.test. AAAA", dns.RcodeSuccess, "nxrrset")

	if err := (&Client{Lease: 2 * time.Second}).Publish(t.Context(), s.address, "nira.test", s.key, alice()); err != nil {
		t.Fatal(err)
	}
	testbed.Contains(t, s.delv(s, "nira.test", "_nira.alice.nira.test SVCB"), "; fully validated", "R3/N3")
	s.until("alice.nira.test AAAA", "NXDOMAIN")
	expect("_nira.alice.nira.test. SVCB", dns.RcodeNameError, "nxdomain")
}

func TestAHostCannotHaveItsOwnDenialSigned(t *testing.T) {
	s := newServer(t).serve(signedZone)
	if out := s.nsupdate("alice.key", "update add alice.nira.test 60 NSEC zzz.nira.test A"); out != "" {
		t.Fatal(out)
	}
	for _, kind := range []string{"NSEC", "ANY", "A", "RRSIG"} {
		if out := s.dig("+dnssec alice.nira.test " + kind); strings.Contains(out, "zzz.nira") || !strings.Contains(out, "NSEC 13 3") {
			t.Error(out)
		}
	}
}

func TestAZonesKeyIsPrivateAndOutlivesARestartALostFileAndTheMachine(t *testing.T) {
	s := newServer(t).serve(signedZone)
	anchor := s.exportAnchors()
	private, _ := os.ReadFile(s.path(zoneKeyFile))
	if strings.Contains(s.log(), strings.Split(string(private), "\n")[2]) {
		t.Error("the key is in the log")
	}
	var backup bytes.Buffer
	if err := s.Backup(t.Context(), &backup); err != nil {
		t.Fatal(err)
	}
	s.stop()
	_ = os.Remove(s.path(zoneKeyFile))
	s.start()
	replacement := newServer(t).serve(signedZone)
	if _, err := replacement.Restore(t.Context(), &backup); err != nil {
		t.Fatal(err)
	}
	for _, server := range []*testServer{s, replacement} {
		server.reload()
		if info, err := os.Stat(server.path(zoneKeyFile)); err != nil || info.Mode().Perm() != 0o600 || server.exportAnchors() != anchor {
			t.Errorf("the key has changed, or its file is %v, %v", info, err)
		}
	}

	for text, want := range map[string]string{"": "no key in PEM", string(private) + string(private[:90]): "damaged", strings.Repeat(string(private), 5): "more than 4"} {
		testbed.Write(t, s.path(zoneKeyFile), text)
		_, err := s.Reload(t.Context())
		testbed.Contains(t, fmt.Sprint(err), zoneKeyFile, want)
		testbed.Contains(t, fmt.Sprint(Check(s.path("config"))), zoneKeyFile, want)
	}
	testbed.Contains(t, s.delv(s, "nira.test", "ns.nira.test AAAA"), "; fully validated")

	s.configure("{name: nira.test, file: zone}")
	s.reload()
	_, err := s.Anchors(t.Context(), "nira.test")
	testbed.Contains(t, fmt.Sprint(err), "nira.test. is not signed", "--sign")
	testbed.Contains(t, s.dig("+dnssec AAAA ns.nira.test"), "ANSWER: 1")
}

func TestAKeyIsChangedWithNoGap(t *testing.T) {
	s := newServer(t).serve(signedZone)
	old, _ := os.ReadFile(s.path(zoneKeyFile))
	next, _ := keys.NewZone()
	testbed.Write(t, s.path(zoneKeyFile), string(old)+next)
	s.reload()
	s.exportAnchors()
	unbound := s.validator(s, "nira.test") // which keeps these keys for an hour
	for i, text := range []string{string(old) + next, next + string(old), next} {
		testbed.Write(t, s.path(zoneKeyFile), text)
		s.reload()
		testbed.Contains(t, s.delv(s, "nira.test", "ns.nira.test AAAA"), "; fully validated")
		if reply := unbound.exchange(fmt.Sprint("step", i, ".nira.test."), dns.TypeA, true); !reply.AuthenticatedData {
			t.Error(reply)
		}
	}
}

func TestASecondarySignsWithItsPrimarysKey(t *testing.T) {
	primary, secondary := newServer(t), newServer(t)
	primary.serve(fmt.Sprintf("{name: nira.test, file: zone, sign: true, secondaries: [%q]}", secondary.address)).exportAnchors()
	secondary.serve(fmt.Sprintf("{name: nira.test, primaries: [%q]}", primary.address))
	testbed.Eventually(t, func() error {
		if !strings.Contains(secondary.log(), "the primary has other DNSSEC keys") {
			return errors.New("the secondary has given no warning")
		}
		return nil
	})
	secondary.configure(fmt.Sprintf("{name: nira.test, primaries: [%q], sign: true}", primary.address))
	_, err := secondary.Reload(t.Context())
	testbed.Contains(t, fmt.Sprint(err), "must sign with its primary's key", secondary.path(zoneKeyFile))

	key, _ := os.ReadFile(primary.path(zoneKeyFile))
	testbed.Write(t, secondary.path(zoneKeyFile), string(key))
	secondary.stop()
	secondary.start()
	primary.update("add www.nira.test 60 AAAA 3fff::80")
	secondary.until("www.nira.test AAAA", "3fff::80")
	testbed.Contains(t, secondary.delv(primary, "nira.test", "www.nira.test AAAA"), "; fully validated")
	testbed.Contains(t, secondary.delv(primary, "nira.test", "absent.nira.test AAAA"), "fully validated", "nxdomain")
	primary.update("delete www.nira.test")
	secondary.until("www.nira.test AAAA", "NXDOMAIN")
	if log := secondary.log(); strings.Contains(log, "other DNSSEC keys") || !strings.Contains(primary.log(), "incremental=true signed=false") {
		t.Error("the secondary still warns, or got the whole zone again")
	}
}
