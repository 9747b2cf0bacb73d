package agent

import (
	"context"
	"errors"
	"os"
	"slices"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/hostagent/internal/proofs"
	"github.com/nira/nira/hostagent/internal/session"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/deadline"
	"github.com/nira/nira/internal/identity"
	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/internal/trust"
)

// This file is which segments are proved from their roots, ours and our peers', and which peers may come.

// watchTrustEvery is how soon an edit of the roots, or a statement's expiry, takes effect.
const watchTrustEvery = 2 * time.Second

var errNotAdmitted = errors.New("access.peers does not admit it")

// mayCome applies access.peers. A proof is public, so a chain counts only if the peer has come from its prefix.
func (a *agent) mayCome(x *session.Exchange, name config.Name, theirs session.State, v proofs.Verdicts) bool {
	if p := a.identities[identity.Of(x.Key)]; p != nil && slices.ContainsFunc(p.channels, func(c *channel) bool { return c.Ours && c.Number != 0 }) && !p.stranger {
		return true
	} else if p != nil && name == "" {
		name = config.Name(p.host.Name)
	}
	var chain addressing.Path
	for _, address := range theirs.Addresses {
		if address.Way == nil && address.Prefix.Contains(x.Remote()) && v.Verified(address.Addr) {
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
	if all || deadline.Due(a.verdicts.Until, now) {
		a.verdicts = proofs.Verify(a.checker, a.addresses())
		a.news = true
	}
	for _, p := range a.peers {
		if all || deadline.Due(p.verdicts.Until, now) {
			// New roots know no signature, and there may be many peers.
			p.verdicts.Until = time.Time{}
			go a.verifyAgain(p, p.far)
		}
	}
}

func (a *agent) verifyAgain(p *peer, far session.State) {
	a.verifying.Lock()
	defer a.verifying.Unlock()
	v := proofs.Verify(a.checker, far.Addresses)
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
		if err, judged := a.verdicts.Unverified[s.Addresses[i].Address]; judged {
			s.Addresses[i].SetVerified(err, a.checker.Roots() != nil)
		}
	}
}
