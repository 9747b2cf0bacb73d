package server

import (
	"fmt"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"
	"golang.org/x/time/rate"
)

func TestARepeatedSignedAnswerAllocatesNothing(t *testing.T) {
	expectNoAllocation(t, true, query("_nira.ns.", dns.TypeSVCB, true), query("one.", dns.TypeA, true), query("absent.", dns.TypeA, false))
}

// The clock stands still, so a flood gets only what may be spent at once.
func TestAFloodOfNamesGetsFewSignaturesAndStarvesNobody(t *testing.T) {
	for _, c := range []struct {
		name, from string // with a number in each
		most       uint64
		others     bool // get a new denial over UDP
	}{
		{"absent%d.", "3fff:%d::", datagramSignatures / 10, false},
		{"x%d.wild.", "3fff:%d::", datagramSignatures / 10, false},
		{"absent%d.", "3fff::%d", 50, true},
	} {
		synctest.Test(t, func(t *testing.T) {
			s, service := newService(t, 50, true)
			shortcut := service.Shortcut()
			whole := func(name, from string, stream bool) bool {
				var m dns.Msg
				reply, _ := shortcut.Answer(query(name, dns.TypeA, true), nil, netip.MustParseAddr(from), stream)
				return m.Unpack(reply) == nil && !m.Truncated && len(m.Answer)+len(m.Ns) > 1
			}
			for i := range 3000 {
				whole(fmt.Sprintf(c.name, i), fmt.Sprintf(c.from, i), false)
			}
			if made := s.signing.cache.Made(); made > c.most+2 { // and the SOA record's, and the wildcard's denial
				t.Errorf("%+v: %d signatures", c, made)
			}
			const other = "2001:db8::1"
			if whole("new.", other, false) != c.others || !whole("mail.", other, false) || !whole("ns.", other, false) || !whole("newer.", other, true) {
				t.Errorf("%+v: another network is not answered as it should be", c)
			}
			if time.Sleep(time.Second); !whole("later.", other, false) {
				t.Errorf("%+v: it has not recovered", c)
			}
		})
	}
}

func TestSlowSignaturesGetNoMoreOfTheTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		share, start, busy := rate.NewLimiter(datagramSignatures, datagramSignatures/10), time.Now(), time.Duration(0)
		for time.Since(start) < 10*time.Second {
			if time.Sleep(time.Millisecond); share.Allow() {
				charge(share, time.Millisecond)
				busy += time.Millisecond
			}
		}
		if busy < 2*time.Second || busy > 3*time.Second {
			t.Errorf("signing took %v of 10 s", busy)
		}
	})
}
