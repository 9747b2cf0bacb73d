// Package proofs finds which of a host's addresses have chains that are proved from their roots.
package proofs

import (
	"net/netip"
	"slices"
	"time"

	"github.com/nira/nira/hostagent/internal/session"
	"github.com/nira/nira/internal/deadline"
	"github.com/nira/nira/internal/notary"
	"github.com/nira/nira/internal/trust"
)

// Verdicts is what was last found of some addresses.
type Verdicts struct {
	Unverified map[netip.Addr]error // nil for those that are verified
	// Until is when to look again, or zero.
	Until time.Time
}

// Verified reports whether an address has been judged, and has passed.
func (v Verdicts) Verified(addr netip.Addr) bool {
	err, judged := v.Unverified[addr]
	return judged && err == nil
}

// Verify judges a host's addresses, in any goroutine. After a few forgeries it spends no more signatures on that host.
func Verify(checker *notary.Checker, addresses []session.Address) (v Verdicts) {
	const maxForgeries = 4
	forgeries := 0
	v.Unverified = map[netip.Addr]error{}
	for _, transits := range []bool{false, true} {
		for _, address := range addresses {
			if (address.Way != nil) != transits {
				continue
			}
			segment := notary.Segment{Chain: address.Chain}
			if address.Way != nil {
				segment.At = address.Way.At
				if i := slices.IndexFunc(addresses, func(host session.Address) bool { return host.Addr == address.Way.Host }); i >= 0 && v.Verified(address.Way.Host) {
					segment.Host = addresses[i].Chain
				}
			}
			until, err := time.Time{}, trust.Unsigned.Because("it is not checked, after so many forgeries")
			if forgeries < maxForgeries {
				until, err = checker.Verify(segment)
			}
			switch trust.FaultOf(err) {
			case "":
				v.Until = deadline.Earliest(v.Until, until)
			case trust.Early, trust.Expired: // a clock may be set
				v.Until = deadline.Earliest(v.Until, time.Now().Add(time.Minute))
			case trust.Forged:
				forgeries++
			}
			// Of two claims to one address, the worse counts.
			if v.Unverified[address.Addr] == nil {
				v.Unverified[address.Addr] = err
			}
		}
	}
	return v
}

// VerifyPeer also counts what an honest peer would not have sent among the checker's rejections.
func VerifyPeer(checker *notary.Checker, theirs session.State) Verdicts {
	v := Verify(checker, theirs.Addresses)
	for _, address := range theirs.Addresses {
		if err := v.Unverified[address.Addr]; slices.Contains([]trust.Fault{trust.Forged, trust.Revoked, trust.Expired}, trust.FaultOf(err)) {
			checker.Reject("peers", "the chain "+address.Path.Join("/")+", from "+string(theirs.Name), err)
		}
	}
	return v
}
