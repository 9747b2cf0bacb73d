package dnssec

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"
	"pgregory.net/rapid"

	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/nrls/internal/records"
)

const origin records.Name = "\x04test\x00"

func newSigner(t testing.TB, cache *Cache) *Signer {
	text, _ := keys.NewZone()
	s, err := NewSigner(origin, text, cache)
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func text(label string) records.Owned {
	return records.Owned{Name: join(label, "", origin), List: records.List(records.New(dns.TypeTXT, 60, "\x02hi"))}
}

func decode[T dns.RR](t rapid.TB, name records.Name, r records.Record) T {
	rr, err := r.Decode(name.String())
	if err != nil {
		t.Fatal(err)
	}
	return rr.(T)
}

func always() bool { return true }

func TestASignatureIsReusedAndToleratesADayOfClockError(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, set := newSigner(t, NewCache()), text("a")
		for range 48 {
			signature := decode[*dns.RRSIG](t, set.Name, s.Sign(set, false, nil))
			err := signature.Verify(decode[*dns.DNSKEY](t, origin, s.DNSKEY.First()), []dns.RR{decode[dns.RR](t, set.Name, set.List.First())})
			if day := 24 * time.Hour; err != nil || !signature.ValidityPeriod(time.Now().Add(day)) || !signature.ValidityPeriod(time.Now().Add(-day)) || signature.ValidityPeriod(time.Now().Add(2*day)) {
				t.Fatalf("at %v: %v: %v", time.Now(), signature, err)
			}
			time.Sleep(time.Hour)
		}
		// As if the clock had been ahead, and was then set right.
		digest := s.digest(set)
		s.cache.shelf(digest, false).put(digest, s.sign(set, uint32(time.Now().AddDate(1, 0, 0).Unix())))
		if signature := decode[*dns.RRSIG](t, set.Name, s.Sign(set, false, nil)); !signature.ValidityPeriod(time.Now()) || s.cache.Made() != 9 {
			t.Errorf("after %d signatures: %v", s.cache.Made(), signature)
		}
	})
}

func TestInventedNamesStayOnTheirOwnShelves(t *testing.T) {
	cache := NewCache()
	s, kept := newSigner(t, cache), 0
	first := s.Sign(text("real"), false, nil)
	for i := range maxInvented * 5 / 4 {
		s.Sign(text(fmt.Sprint(i)), true, always)
	}
	for i := range shelves {
		kept += len(cache.invented[i].signatures)
	}
	if kept > maxInvented || s.Sign(text("real"), false, nil) != first {
		t.Errorf("%d are kept, or the real name's was not", kept)
	}
	if newSigner(t, cache).Sign(text("real"), false, nil) == first {
		t.Error("another key got the same signature")
	}
}

func TestACopysSignaturesLastUntilItExpires(t *testing.T) {
	s := newSigner(t, NewCache())
	rr, _ := dns.NewRR("test. 60 SOA ns. hostmaster. 1 3600 600 604800 60")
	_, soa, _ := records.From(rr)
	s.Sign(text("a"), false, nil) // for an answer, which must not be taken for it
	count := 0
	for set := range s.Whole(soa, []records.Owned{text("a"), {Name: origin}}) {
		signature, ok := decode[dns.RR](t, set.Name, set.List.First()).(*dns.RRSIG)
		if !ok {
			continue
		}
		if count++; !signature.ValidityPeriod(time.Now().AddDate(0, 0, 8)) || signature.ValidityPeriod(time.Now().AddDate(0, 0, 9)) {
			t.Error(signature)
		}
	}
	if count != 5 {
		t.Errorf("%d sets are signed", count)
	}
}

// The labels are those at which counting up or down has a corner.
func TestADenialCoversItsNameAndNoneThatExists(t *testing.T) {
	label := rapid.Custom(func(t *rapid.T) string {
		ends := rapid.SampledFrom([]string{"", "\x00", "\x01", "@", "[", "a", "b", "\xfe", "\xff"})
		start, end := ends.Draw(t, "start"), ends.Draw(t, "end")
		return start + highest[:rapid.SampledFrom([]int{0, 0, 0, 55, 60, 61}).Draw(t, "padding")] + end
	})
	child := func(t *rapid.T, parents []records.Name) records.Name {
		parent, label := rapid.SampledFrom(parents).Draw(t, "parent"), label.Draw(t, "label")
		if label = label[:max(0, min(len(label), room(parent)))]; label == "" {
			return parent
		}
		return join(label, "", parent)
	}
	rapid.Check(t, func(t *rapid.T) {
		zone := []records.Name{origin}
		for range rapid.IntRange(0, 30).Draw(t, "names") {
			zone = append(zone, child(t, zone), child(t, zone[len(zone)-1:]))
		}
		names := Names{Origin: origin, Find: func(name records.Name) (records.List, bool) { return "", slices.Contains(zone, name) }}
		for range 50 {
			name := child(t, zone)
			set, exists := names.At(name, ""), slices.Contains(zone, name)
			if !exists {
				set = names.Around(name)
			}
			data := []byte(set.List.First().Data())
			next := records.Name(data[:records.Measure(data)])
			covers := func(n records.Name) bool { return set.Name.Compare(n) < 0 && (n.Compare(next) < 0 || next == origin) }
			if records.Measure([]byte(set.Name)) != len(set.Name) || !next.In(origin) || strings.ContainsAny(set.Name.String()+next.String(), "AZ") ||
				slices.ContainsFunc(zone, covers) || !exists && (!covers(name) || next.In(name)) {
				t.Fatalf("for %s: %s to %s", name, set.Name, next)
			}
		}
	})
}

func TestTheTypesOfAName(t *testing.T) {
	list := records.List(records.New(dns.TypeA, 1, "1234")).With(records.New(dns.TypeNSEC3, 1, "x")).With(records.New(65280, 1, "a")).With(records.New(65280, 1, "b"))
	cut := list.With(records.New(dns.TypeNS, 1, string(origin)))
	for want, set := range map[string]records.Owned{
		`\000.a.test. A RRSIG NSEC TYPE65280`:         Names{Origin: origin}.At("\x01a"+origin, list),
		`a\000.test. NS RRSIG NSEC`:                   Names{Origin: origin}.At("\x01a"+origin, cut),
		`\000.test. A NS RRSIG NSEC DNSKEY TYPE65280`: Names{Origin: origin}.At(origin, cut),
	} {
		if got := decode[*dns.NSEC](t, set.Name, set.List.First()).String(); !strings.HasSuffix(got, "\t"+want) {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}
