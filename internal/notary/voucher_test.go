package notary

import (
	"testing"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/exposure"
	"github.com/nira/nira/internal/trust"
	"github.com/nira/nira/tipp"
)

// B1 hears from R1 of a host in N1.
func TestAProviderCannotPutItsOwnKeyOnAnAnnouncement(t *testing.T) {
	w := newWorld(t)
	chain := w.chain("B1", "R1", "N1")
	announce := func(signer addressing.Domain, block uint16) exposure.Announcement {
		return exposure.Announcement{Destination: exposure.Block(addressing.Address(chain.Prefix, block, 0)), Closed: true}.Sign(keyOf(signer), 1)
	}
	with := func(a exposure.Announcement, voucher []byte) exposure.Announcement { a.Voucher = voucher; return a }
	genuine, forged := announce("bob", 1), announce("R1", 1)
	voucher, altered := w.notary("N1", nil).Vouch(genuine, chain, 4), genuine
	altered.Closed = false
	for name, c := range map[string]struct {
		exposure.Announcement
		pinned bool
		want   trust.Fault
	}{
		"genuine":                    {with(genuine, voucher), false, ""},
		"altered":                    {with(altered, voucher), false, trust.Forged},
		"altered, by a pinned key":   {altered, true, trust.Forged},
		"signed again":               {with(forged, voucher), false, trust.Forged},
		"for another block":          {with(announce("bob", 2), voucher), false, trust.Forged},
		"vouched for by R1, as N1":   {with(forged, w.notary("R1", nil).Vouch(forged, chain, 4)), false, trust.Forged},
		"vouched for on R1's LAN":    {with(forged, w.notary("R1", nil).Vouch(forged, w.chain("B1", "R1"), 4)), false, trust.Forged},
		"with no voucher":            {forged, false, trust.Unsigned},
		"with none, by a pinned key": {genuine, true, ""},
	} {
		i := w.checker(nil).Open(t.Context(), Sender{Name: "R1", To: "B1", Role: tipp.Customer, Certified: !c.pinned})
		if err := i.Announced(c.Announcement); trust.FaultOf(err) != c.want {
			t.Errorf("%s: got %v", name, err)
		}
	}
}
