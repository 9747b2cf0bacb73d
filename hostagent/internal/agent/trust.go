package agent

import (
	"context"
	"errors"
	"net/netip"
	"os"
	"slices"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/hostagent/internal/session"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/deadline"
	"github.com/nira/nira/internal/identity"
	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/internal/notary"
	"github.com/nira/nira/internal/trust"
)

// This file is which segments are proved from their roots, ours and our peers', and which peers may come.

// watchTrustEvery is how soon an edit of the roots, or a statement's expiry, takes effect.
const watchTrustEvery = 2 * time.Second

var errNotAdmitted = errors.New("access.peers does not admit it")

// verdicts is what was last found of some addresses.
type verdicts struct {
	unverified map[netip.Addr]error // nil for those that are verified
	// until is when to look again, or zero.
	until time.Time
}

func (v verdicts) verified(addr netip.Addr) bool {
	err, judged := v.unverified[addr]
	return judged && err == nil
}

// verify judges a host's addresses, in any goroutine. After a few forgeries it spends no more signatures on that host.
func (a *agent) verify(addresses []session.Address) (v verdicts) {
	const maxForgeries = 4
	forgeries := 0
	v.unverified = map[netip.Addr]error{}
	for _, transits := range []bool{false, true} {
		for _, address := range addresses {
			if (address.Way != nil) != transits {
				continue
			}
			segment := notary.Segment{Chain: address.Chain}
			if address.Way != nil {
				segment.At = address.Way.At
				if i := slices.IndexFunc(addresses, func(host session.Address) bool { return host.Addr == address.Way.Host }); i >= 0 && v.verified(address.Way.Host) {
					segment.Host = addresses[i].Chain
				}
			}
			until, err := time.Time{}, trust.Unsigned.Because("it is not checked, after so many forgeries")
			if forgeries < maxForgeries {
				until, err = a.checker.Verify(segment)
			}
			switch trust.FaultOf(err) {
			case "":
				v.until = deadline.Earliest(v.until, until)
			case trust.Early, trust.Expired: // a clock may be set
				v.until = deadline.Earliest(v.until, time.Now().Add(time.Minute))
			case trust.Forged:
				forgeries++
			}
			// Of two claims to one address, the worse counts.
			if v.unverified[address.Addr] == nil {
				v.unverified[address.Addr] = err
			}
		}
	}
	return v
}

// verifyPeer runs in the goroutine of an exchange.
func (a *agent) verifyPeer(theirs session.State) verdicts {
	v := a.verify(theirs.Addresses)
	for _, address := range theirs.Addresses {
		if err := v.unverified[address.Addr]; slices.Contains([]trust.Fault{trust.Forged, trust.Revoked, trust.Expired}, trust.FaultOf(err)) {
			a.checker.Reject("peers", "the chain "+address.Path.Join("/")+", from "+string(theirs.Name), err)
		}
	}
	return v
}

// mayCome applies access.peers. A proof is public, so a chain counts only if the peer has come from its prefix.
func (a *agent) mayCome(x *session.Exchange, name config.Name, theirs session.State, v verdicts) bool {
	if p := a.identities[identity.Of(x.Key)]; p != nil && slices.ContainsFunc(p.channels, func(c *channel) bool { return c.Ours && c.Number != 0 }) && !p.stranger {
		return true
	} else if p != nil && name == "" {
		name = config.Name(p.host.Name)
	}
	var chain addressing.Path
	for _, address := range theirs.Addresses {
		if address.Way == nil && address.Prefix.Contains(x.Remote()) && v.verified(address.Addr) {
			chain = address.Path
		}
	}
	return a.config.Access.AdmitsPeer(x.Key, name, chain)
}

// watchTrust follows the file of roots, and the time.
func (a *agent) watchTrust(ctx context.Context) {
	file := a.config.Trust.RootsFile
	var last os.FileInfo
	var problem error
	for file != "" && loop.Sleep(ctx, watchTrustEvery) {
		changed := false
		if info, err := os.Stat(file); err != nil || last == nil || !os.SameFile(info, last) || !info.ModTime().Equal(last.ModTime()) {
			var roots *trust.Roots
			if roots, problem = trust.LoadRoots(file); problem == nil {
				changed = a.checker.SetRoots(roots)
				a.checker.WarnFor("roots", "", 0)
			}
			last = info
		}
		if problem != nil {
			a.checker.Warn("roots", "the old roots stay in force: "+problem.Error())
		}
		a.checker.Review()
		a.loop.Post(func() { a.reviewVerdicts(changed, time.Now()) })
	}
}

func (a *agent) reviewVerdicts(all bool, now time.Time) {
	if all || deadline.Due(a.verdicts.until, now) {
		a.verdicts = a.verify(a.addresses())
		a.news = true
	}
	for _, p := range a.peers {
		if all || deadline.Due(p.verdicts.until, now) {
			// New roots know no signature, and there may be many peers.
			p.verdicts.until = time.Time{}
			go a.verifyAgain(p, p.far)
		}
	}
}

func (a *agent) verifyAgain(p *peer, far session.State) {
	a.verifying.Lock()
	defer a.verifying.Unlock()
	v := a.verify(far.Addresses)
	a.loop.Post(func() {
		if p.far.Boot == far.Boot && p.far.Serial == far.Serial && a.peers[p.name] == p {
			p.verdicts = v
			a.reroute(p)
		}
	})
}

func (a *agent) describeTrust(s *api.Status) {
	s.Trust = a.checker.Status()
	for i := range s.Addresses {
		if err, judged := a.verdicts.unverified[s.Addresses[i].Address]; judged {
			s.Addresses[i].SetVerified(err, a.checker.Roots() != nil)
		}
	}
}
