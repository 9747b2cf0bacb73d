// Package liar runs a lab's border so that it says what is false, beside all that an
// honest one says. It has only that domain's own key.
package liar

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/border"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/internal/notary"
	"github.com/nira/nira/internal/trust"
	"github.com/nira/nira/tipp"
)

// Lie is what a domain does wrong.
type Lie struct {
	// Claim is a true chain of a domain that the liar claims as its provider.
	Claim *tipp.Chain `json:"claim,omitempty"`
	// Prefix is another domain's, of which the liar gives parts away.
	Prefix netip.Prefix `json:"prefix,omitzero"`
	// Contradict has a slot, which the liar gives to every customer.
	Contradict uint32 `json:"contradict,omitempty"`
	// Replay follows each link record with an older one, which says that the link is down.
	Replay bool `json:"replay,omitempty"`
	// Flood sends bad signatures for as long as they are read.
	Flood bool          `json:"flood,omitempty"`
	Clock time.Duration `json:"clock,omitempty"`
}

// Run is border.Run, with a lie.
func (lie Lie) Run(ctx context.Context, configFile string, log *slog.Logger) error {
	cfg, err := config.Load(configFile, config.DecodeBorder)
	if err != nil {
		return err
	}
	intercept := func(to addressing.Domain, send func(func() tipp.Message)) func(func() tipp.Message) {
		v := &victim{Lie: lie, cfg: cfg, name: to, ctx: ctx, send: send, earlier: map[tipp.Link]tipp.Record{}}
		return func(message func() tipp.Message) {
			for _, m := range v.deceive(message()) {
				send(func() tipp.Message { return m })
			}
		}
	}
	return border.Run(notary.Tamper{Clock: lie.Clock, Intercept: intercept}.In(ctx), configFile, log)
}

// victim is one session.
type victim struct {
	Lie
	cfg  *config.Border
	name addressing.Domain // empty for a host
	ctx  context.Context
	send func(func() tipp.Message)

	invented []netip.Prefix
	earlier  map[tipp.Link]tipp.Record // the last of each link that said that it is down
	flooding sync.Once
}

func (v *victim) deceive(m tipp.Message) []tipp.Message {
	switch typed := m.(type) {
	case tipp.Offer:
		typed.Chains = v.withFalse(typed.Chains)
		m = typed
	case tipp.Assignment:
		typed.Chains = v.withFalse(typed.Chains)
		m = typed
	case tipp.Allocation:
		m = tipp.Allocation{Prefixes: slices.Concat(typed.Prefixes, v.invented)}
	case tipp.Topology:
		if i := slices.IndexFunc(typed.Set, func(r tipp.Record) bool { return r.Proof != "" }); i >= 0 && v.Flood {
			v.flooding.Do(func() { go v.flood(typed.Set[i]) })
		} else if v.Replay {
			return []tipp.Message{m, v.replay(typed)}
		}
	}
	return []tipp.Message{m}
}

func (v *victim) sign(c trust.Claim) tipp.Proof {
	if v.cfg.Trust.Signer == nil {
		return ""
	} else if c.Expires == 0 {
		c.Issued, c.Expires = time.Now().Unix(), time.Now().Add(v.cfg.Trust.Lifetime).Unix()
	}
	return tipp.Proof(v.cfg.Trust.Signer.Sign(c).Encoded)
}

func (v *victim) withFalse(chains []tipp.Chain) []tipp.Chain {
	at := slices.IndexFunc(chains, func(c tipp.Chain) bool { return !c.Peering() })
	if at < 0 {
		return chains
	}
	honest, all := chains[at], slices.Clip(chains)
	v.invented = nil
	invent := func(c tipp.Chain) { all, v.invented = append(all, c), append(v.invented, c.Prefix) }
	if v.Claim != nil && !v.Claim.Path.Contains(v.name) {
		invent(v.claim())
	}
	if v.Prefix.IsValid() {
		invent(v.regrant(honest, v.part(v.Prefix, 14)))
	}
	if v.Contradict > 0 && v.name != "" {
		parent := netip.PrefixFrom(honest.Prefix.Addr(), honest.Prefix.Bits()-v.cfg.SlotBits).Masked()
		if prefix, _ := addressing.Subdivide(parent, v.cfg.SlotBits, v.Contradict); prefix != honest.Prefix {
			all = append(all, v.regrant(honest, prefix)) // and never allocated, so that the true holder keeps its packets
		}
	}
	return all
}

// part is some of a prefix for the victim: a slot, or a LAN there.
func (v *victim) part(prefix netip.Prefix, slot uint32) netip.Prefix {
	if part, err := addressing.Subdivide(prefix, 4, slot); err == nil {
		prefix = part
	}
	if v.name == "" {
		return addressing.LAN(prefix, 4)
	}
	return prefix
}

// regrant signs our part of a true chain again, for another prefix.
func (v *victim) regrant(c tipp.Chain, prefix netip.Prefix) tipp.Chain {
	c.Prefix = prefix
	if statements, _ := trust.Split(string(c.Proof)); len(statements) > 0 {
		ours := statements[len(statements)-1]
		ours.Prefix = prefix
		c.Proof = c.Proof[:len(c.Proof)-len(ours.Encoded)] + v.sign(ours.Claim)
	}
	return c
}

// claim is right in all but one thing: the grant to us has our signature, and not the provider's.
func (v *victim) claim() tipp.Chain {
	c := *v.Claim
	grant := func(to addressing.Domain, prefix netip.Prefix) {
		at := len(c.Path)
		if to != "" {
			c.Path, c.Hops = append(slices.Clip(c.Path), to), append(slices.Clip(c.Hops), tipp.Hop{Cost: 1, MTU: 1500})
		}
		claim := notary.Grant(c, at)
		claim.Parent, claim.Prefix = c.Prefix, prefix
		c.Prefix, c.Proof = prefix, c.Proof+v.sign(claim)
	}
	ours, _ := addressing.Subdivide(c.Prefix, 4, 15)
	grant(v.cfg.Domain, ours)
	grant(v.name, v.part(ours, 1))
	return c
}

// replay returns an older record for each that says that a link is up. Of our own links we can date one as we like.
func (v *victim) replay(m tipp.Topology) (old tipp.Topology) {
	for _, r := range m.Set {
		statements, _ := trust.Split(string(r.Proof))
		switch down, kept := v.earlier[r.Link]; {
		case len(statements) == 0:
		case !r.Up:
			v.earlier[r.Link] = r
		case kept:
			old.Set = append(old.Set, down)
		case r.From.Is(v.cfg.Domain):
			claim := statements[0].Claim
			claim.Up, claim.Serial = false, claim.Serial-time.Minute.Microseconds()
			r.Up, r.Proof = false, v.sign(claim)
			old.Set = append(old.Set, r)
		}
	}
	return old
}

// flood sends a batch whenever the last has been written. It ends with the session, which then writes no more.
func (v *victim) flood(r tipp.Record) {
	const batch, pause, patience = 64, 100 * time.Millisecond, 10 * time.Minute
	for loop.Sleep(v.ctx, pause) {
		var m tipp.Topology
		for range batch {
			// The second half of a signature is cheap to refuse if it is random, so that stays.
			proof := []byte(r.Proof)
			_, _ = rand.Read(proof[len(proof)-ed25519.SignatureSize:][:ed25519.SignatureSize/2])
			r.Proof = tipp.Proof(proof)
			m.Set = append(m.Set, r)
		}
		written := make(chan struct{})
		v.send(func() tipp.Message { close(written); return m })
		select {
		case <-written:
		case <-time.After(patience):
			return
		}
	}
}
