package validator

import (
	"context"
	"crypto/ed25519"
	"encoding/base64"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"github.com/nira/nira/internal/testbed"
)

// The client's tests have zones that Knot signs. These have what it would not sign.

// signer is the zone "z". Its signatures hold for an hour either side of when it was made.
type signer struct {
	key     *dns.DNSKEY
	private ed25519.PrivateKey
	made    time.Time
	silent  bool
	fetches int
}

func newSigner(made time.Time) (*signer, *Validator) {
	s := &signer{private: ed25519.NewKeyFromSeed(make([]byte, 32)), made: made}
	s.key = &dns.DNSKEY{
		Hdr: dns.RR_Header{Name: "z.", Rrtype: dns.TypeDNSKEY, Class: dns.ClassINET, Ttl: 60}, Flags: 257, Protocol: 3, Algorithm: dns.ED25519,
		PublicKey: base64.StdEncoding.EncodeToString(s.private[32:]),
	}
	keys := s.sign(s.key.String())
	return s, New([]*dns.DS{s.key.ToDS(dns.SHA256)}, func(q dns.Question, accept func(*dns.Msg) error) error {
		if s.fetches++; s.silent || q.Qtype != dns.TypeDNSKEY {
			return errors.New("no answer")
		}
		return accept(&dns.Msg{Answer: keys})
	}, time.Now)
}

// sign makes each record a set.
func (s *signer) sign(texts ...string) (all []dns.RR) {
	for _, text := range texts {
		rr, err := dns.NewRR(text)
		signature := &dns.RRSIG{
			Algorithm: dns.ED25519, KeyTag: s.key.KeyTag(), SignerName: "z.", Inception: uint32(s.made.Unix() - 3600), Expiration: uint32(s.made.Unix() + 3600),
		}
		if err != nil || signature.Sign(s.private, []dns.RR{rr}) != nil {
			panic(text)
		}
		all = append(all, rr, signature)
	}
	return all
}

func denies(v *Validator, name string, evidence []dns.RR) string {
	answer := new(dns.Msg)
	if err := v.Check(context.Background(), dns.Question{Name: name, Qtype: dns.TypeSVCB}, answer, false, evidence); err != nil {
		return err.Error()
	}
	return fmt.Sprint(answer.AuthenticatedData, " ", dns.RcodeToString[answer.Rcode])
}

func nsec3(name string, iterations uint16, types string) string {
	hash := dns.HashName(name, dns.SHA1, iterations, "")
	return fmt.Sprintf("%s.z. NSEC3 1 0 %d - %sV %s", hash, iterations, hash[:31], types)
}

func TestDenials(t *testing.T) {
	s, v := newSigner(time.Now())
	renamed := s.sign("*.z. NSEC z. AAAA")
	for _, rr := range renamed {
		rr.Header().Name = "a.z."
	}
	for what, c := range map[string]struct {
		name     string
		evidence []dns.RR
		want     string
	}{
		"compact, of a name":       {"a.z.", s.sign(`a.z. NSEC \000.a.z. RRSIG NSEC NXNAME`), "true NXDOMAIN"},
		"compact, of a type":       {"a.z.", s.sign(`a.z. NSEC \000.a.z. AAAA RRSIG NSEC`), "true NOERROR"},
		"compact, in NSEC3":        {"a.z.", s.sign(nsec3("a.z.", 0, "NXNAME")), "true NXDOMAIN"},
		"compact, of the parent":   {"b.a.z.", s.sign(`a.z. NSEC \000.a.z. RRSIG NSEC NXNAME`), "nothing proves"},
		"a type that is there":     {"a.z.", s.sign(`a.z. NSEC \000.a.z. RRSIG NSEC SVCB`), "nothing proves"},
		"an alias":                 {"a.z.", s.sign(`a.z. NSEC b.z. CNAME RRSIG NSEC`), "nothing proves"},
		"a name and its wildcard":  {"b.z.", s.sign("a.z. NSEC c.z. AAAA", "z. NSEC a.z. NS SOA"), "true NXDOMAIN"},
		"a name, but no wildcard":  {"b.z.", s.sign("a.z. NSEC c.z. AAAA"), "nothing proves"},
		"a wildcard that has it":   {"b.z.", s.sign("*.z. NSEC c.z. SVCB"), "nothing proves"},
		"the next name itself":     {"c.z.", s.sign("z. NSEC c.z. NS SOA"), "nothing proves"},
		"at a delegation":          {"a.z.", s.sign("a.z. NSEC c.z. NS DS"), "nothing proves"},
		"below a delegation":       {"b.a.z.", s.sign("a.z. NSEC c.z. NS DS"), "nothing proves"},
		"below a DNAME":            {"b.a.z.", s.sign("a.z. NSEC c.z. DNAME"), "nothing proves"},
		"a record from a wildcard": {"a.z.", renamed, "made from a wildcard"},
		"too many iterations":      {"a.z.", s.sign(nsec3("a.z.", 151, "AAAA")), "the limit is 150"},
		"outside the anchor":       {"a.y.", nil, "false NOERROR"},
	} {
		if got := denies(v, c.name, c.evidence); !strings.Contains(got, c.want) {
			t.Errorf("%s: got %s, want %s", what, got, c.want)
		}
	}
}

func TestKeysOutliveTheirServersButNotTheirSignatures(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, v := newSigner(time.Now())
		expect := func(after time.Duration, fetches int, want string) {
			t.Helper()
			time.Sleep(after)
			s.made, s.fetches = time.Now(), 0
			if testbed.Contains(t, denies(v, "a.z.", s.sign("a.z. NSEC b.z. AAAA")), want); s.fetches != fetches {
				t.Errorf("it fetched the keys %d times", s.fetches)
			}
		}
		expect(0, 1, "true")
		expect(59*time.Second, 0, "true")
		s.silent = true
		expect(2*time.Second, 1, "true")
		expect(time.Second, 0, "true")
		expect(70*time.Minute, 1, "no answer")
		expect(0, 0, "no answer")
		s.silent = false
		expect(2*time.Second, 1, "check this machine's clock")
	})
}

// Only the record that the zone has signed may come out secure.
func FuzzCheck(f *testing.F) {
	s, v := newSigner(time.Now())
	const genuine = "a.z. SVCB 1 . port=1"
	for _, m := range []dns.Msg{
		{Answer: s.sign(genuine)},
		{Answer: s.sign("b.z. DNAME z."), Ns: s.sign("a.z. NSEC b.z. SVCB", "z. NSEC a.z. NS SOA")},
		{Ns: s.sign(nsec3("a.z.", 1, "SVCB"), nsec3("z.", 1, "NS SOA"))},
	} {
		wire, _ := m.Pack()
		f.Add(wire)
	}
	want := s.sign(genuine)[0]
	f.Fuzz(func(t *testing.T, wire []byte) {
		var m dns.Msg
		if m.Unpack(wire) != nil {
			return
		}
		evidence := slices.Concat(m.Answer, m.Ns)
		m.Answer = slices.DeleteFunc(m.Answer, func(rr dns.RR) bool {
			return ownerOf(rr) != ownerOf(want) || rr.Header().Rrtype != dns.TypeSVCB && rr.Header().Rrtype != dns.TypeCNAME
		})
		if v.Check(t.Context(), dns.Question{Name: "a.z.", Qtype: dns.TypeSVCB}, &m, false, evidence) == nil &&
			(len(m.Answer) == 0 || slices.ContainsFunc(m.Answer, func(rr dns.RR) bool { return !dns.IsDuplicate(rr, want) })) {
			t.Errorf("took %v", &m)
		}
	})
}
