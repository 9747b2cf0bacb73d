package agent

import (
	"cmp"
	"net/netip"
	"reflect"
	"slices"
	"time"

	"github.com/nira/nira/hostagent/internal/services"
	"github.com/nira/nira/hostagent/internal/session"
	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/exposure"
	"github.com/nira/nira/internal/identity"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/internal/reach"
	"github.com/nira/nira/nrls"
)

// peer is a name that is in use, or was lately, or has a choice.
type peer struct {
	// name is the text of its identity if NRLS does not vouch for the one it claims.
	name     config.Name
	host     nrls.Host
	key      keys.Public // zero if it has no agent
	identity netip.Addr
	// stranger means that it came to us, and nobody here has asked for it.
	stranger bool
	// refusal is set while NRLS has a key for it that is not believed.
	refusal error
	// outdated means that host has a segment which its agent has given up. A hard rule covers that address until the next answer.
	outdated bool

	chosen choice.Rule   // by "nira use"
	terms  choice.Policy // all that we ask of every route to it
	ends   []choice.End
	routes []choice.Route
	pins   []choice.Pair
	access services.Access
	// refused has when it began to refuse us each of some ports.
	refused map[exposure.Ports]time.Time
	// channels has the main one first, which is that of connections with no
	// profile, and steers plain addresses too. It exists even if never opened.
	channels []*channel
	talks

	usedAt, trafficAt, lookedUp time.Time
	keptAt                      time.Time // when it was last found idle, and kept
	refreshing                  bool
	followed                    time.Duration // see followPeriod
	echoUntil                   time.Time     // plain echoes go beside its agent's probes
	saveAt                      time.Time
	waiters                     loop.Waiters
}

func (p *peer) main() *channel { return p.channels[0] }

func (p *peer) hasAgent() bool { return !p.key.IsZero() }

func (p *peer) channel(n session.Number) *channel {
	if i := slices.IndexFunc(p.channels, func(c *channel) bool { return c.Number == n }); i >= 0 && n != 0 {
		return p.channels[i]
	}
	return nil
}

func (p *peer) hasChannels() bool {
	return slices.ContainsFunc(p.channels, func(c *channel) bool { return c.Number != 0 })
}

func (p *peer) inUse(now time.Time) bool {
	return slices.ContainsFunc(p.channels, func(c *channel) bool { return c.chooser.InUse(now) })
}

func (p *peer) lastUse() time.Time {
	if p.trafficAt.After(p.usedAt) {
		return p.trafficAt
	}
	return p.usedAt
}

func (p *peer) claims(addr netip.Addr) bool {
	return slices.ContainsFunc(p.ends, func(e choice.End) bool { return e.Addr == addr })
}

func (p *peer) publishes(addr netip.Addr) bool {
	return slices.Contains(p.host.Addresses, addr) || slices.ContainsFunc(p.host.Segments, func(s nrls.Segment) bool { return s.Prefix.Addr() == addr && s.Transit == nil })
}

// matches also tries the name that a peer claims, if NRLS could not vouch for it,
// so that a slow lookup lifts no rule.
func (p *peer) matches(profile config.Profile) bool {
	return profile.Match.Covers(p.name) || p.host.Name == "" && profile.Match.Covers(p.far.Name)
}

func (p *peer) namedByFlow(profile config.Profile) bool {
	return profile.Match.ByFlow() && p.matches(profile)
}

// everyEnd returns what its agent has said, and then whatever else NRLS has.
func (p *peer) everyEnd() (ends []choice.End) {
	for _, a := range p.far.Addresses {
		ends = reach.AddEnds(ends, a.End(p.verdicts.Verified(a.Addr)))
	}
	return reach.AddEnds(ends, reach.Ends(p.host)...)
}

// hasGivenUp reports whether its agent no longer tells of an address that NRLS has with a segment. An
// address without one may be another's doing, and stay for good.
func (p *peer) hasGivenUp() bool {
	return slices.ContainsFunc(reach.Ends(nrls.Host{Segments: p.host.Segments}), func(published choice.End) bool {
		return !slices.ContainsFunc(p.far.Addresses, func(told session.Address) bool { return told.Addr == published.Addr })
	})
}

func (a *agent) ownEnds() []choice.End {
	own := make([]choice.End, len(a.own))
	for i, address := range a.own {
		own[i] = address.End
		own[i].Ordinary = address.Uplink != nil
	}
	return own
}

// reroute derives a peer's routes. An agent that answers is more up to date than NRLS.
func (a *agent) reroute(p *peer) {
	p.outdated = p.hasGivenUp()
	if p.ends = p.everyEnd(); len(p.far.Addresses) > 0 && p.failure == nil {
		p.ends = p.ends[:min(len(p.ends), len(p.far.Addresses))]
	}
	for addr := range p.proved {
		if !p.claims(addr) {
			delete(p.proved, addr)
			delete(p.reached, addr)
		}
	}
	// Probes go before the rest of a plan.
	a.relocated = a.relocated || len(waysOf(p.ends)) > 0
	p.routes, a.stale = a.risks.Apply(choice.Combine(a.ownEnds(), p.ends, slices.Concat(a.down, p.far.Down))), true
	for _, c := range p.channels {
		c.chooser.SetRoutes(p.routes)
		c.touched = true
	}
}

func (a *agent) newPeer(name config.Name, now time.Time) *peer {
	p := &peer{name: name, usedAt: now, refused: map[exposure.Ports]time.Time{}, talks: newTalks(false)}
	p.channels = []*channel{newChannel(channelSpec{Ours: true}, nil)}
	a.peers[name] = p
	a.applyRules(p)
	return p
}

// learn takes the result of a lookup, and returns the peer.
func (a *agent) learn(name config.Name, h nrls.Host, now time.Time) (*peer, error) {
	p, key := a.peers[name], keyOf(h)
	if err := a.believe(name, h); err != nil {
		return p, err
	}
	if holder := a.identities[identity.Of(key)]; p == nil && holder != nil && holder.host.Name == "" {
		p = holder // it came to us while NRLS was out of reach
		a.rename(p, name)
	} else if holder != nil && holder != p && holder.host.Name == "" {
		a.forget(holder) // it came with a new key then, and will come again
	} else if p == nil {
		if err := a.makeRoom(now, false); err != nil {
			return nil, err
		}
		p = a.newPeer(name, now)
	}
	if p.lookedUp = now; !reflect.DeepEqual(h, p.host) {
		p.host, p.retryAt = h, time.Time{}
		if !p.chosen.IsZero() {
			a.saver.Put(saveChoice(p, p.chosen))
		}
		p.save(now)
		defer a.reroute(p)
	}
	a.setKey(p, key)
	a.remember(p, h, now)
	return p, nil
}

func (a *agent) rename(p *peer, name config.Name) {
	delete(a.peers, p.name)
	a.saver.Put(forgetPeer(p.name))
	p.name, a.peers[name] = name, p
	a.applyRules(p)
}

// setKey gives a peer its agent. An identity has one name: any other name that
// publishes the same key is reached by its plain addresses.
func (a *agent) setKey(p *peer, key keys.Public) {
	id := identity.Of(key)
	if holder := a.identities[id]; holder != nil && holder != p {
		key = keys.Public{}
	}
	if key == p.key {
		return
	}
	a.closeChannels(p)
	delete(a.identities, p.identity)
	if p.key, p.identity = key, (netip.Addr{}); p.hasAgent() {
		p.identity, a.identities[id] = id, p
	}
}

// isSelf reports whether a peer is this host, which needs no channel.
func (a *agent) isSelf(p *peer) bool { return p.identity == a.identity }

func (a *agent) sortedPeers() []*peer {
	list := make([]*peer, 0, len(a.peers))
	for _, p := range a.peers {
		list = append(list, p)
	}
	// Two names may share an address. The one with more rules pins it.
	slices.SortFunc(list, func(p, q *peer) int { return cmp.Or(len(q.terms)-len(p.terms), cmp.Compare(p.name, q.name)) })
	return list
}
