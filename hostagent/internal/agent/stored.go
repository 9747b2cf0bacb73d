package agent

import (
	"errors"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/hostagent/internal/bindings"
	"github.com/nira/nira/hostagent/internal/proofs"
	"github.com/nira/nira/hostagent/internal/session"
	"github.com/nira/nira/hostagent/internal/uplink"
	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/deadline"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/store"
	"github.com/nira/nira/nrls"
	"github.com/nira/nira/tipp"
)

// This file is what outlives a restart: enough to give the kernel the very state
// that it has, before a word with anyone.

const (
	borderBucket  = "border"
	choiceBucket  = "choices"
	peerBucket    = "peers"
	bindingBucket = "bindings"
	policyBucket  = "policy"
	// saveMeasures is how long new round trips and losses may wait to be stored.
	saveMeasures = 5 * time.Second
)

type storedView struct {
	Domain   addressing.Domain `json:"domain"`
	Border   netip.Addr        `json:"border"`
	Block    uint16            `json:"block"`
	Chains   []tipp.Chain      `json:"chains"`
	Transits []tipp.Transit    `json:"transits,omitempty"`
}

// storedChoice is written before "nira use" returns. It has the peer's segments
// too, so that a hard rule holds even if nothing else of the peer was stored.
type storedChoice struct {
	Rule choice.Rule `json:"rule"`
	Host nrls.Host   `json:"host"`
}

type storedPeer struct {
	Host     nrls.Host       `json:"host"`
	Key      keys.Public     `json:"key,omitzero"`
	Stranger bool            `json:"stranger,omitempty"`
	Past     choice.Memory   `json:"past,omitempty"`
	Far      session.State   `json:"far,omitzero"`
	Proved   []netip.Addr    `json:"proved,omitempty"`
	Dialled  []netip.Addr    `json:"dialled,omitempty"`
	Channels []storedChannel `json:"channels,omitempty"`
}

type storedChannel struct {
	channelSpec
	Src   netip.Addr `json:"src,omitzero"`
	Dst   netip.Addr `json:"dst,omitzero"`
	Moved bool       `json:"moved,omitempty"`
	Fresh freshPair  `json:"fresh,omitzero"`
}

func saveView(v uplink.View) store.Change {
	return store.Put(borderBucket, "last", storedView{v.Domain, v.Border, v.Assignment.Block, v.Assignment.Chains, v.Transits})
}

func saveChoice(p *peer, rule choice.Rule) store.Change {
	if rule.IsZero() {
		return store.Delete(choiceBucket, string(p.name))
	}
	return store.Put(choiceBucket, string(p.name), storedChoice{rule, p.host})
}

func saveBindings(all bindings.List) store.Change { return store.Put(bindingBucket, "all", all) }

func savePolicy(text []byte) store.Change { return store.Put(policyBucket, "last", string(text)) }

func forgetPeer(name config.Name) store.Change { return store.Delete(peerBucket, string(name)) }

// save has a peer stored by a time.
func (p *peer) save(by time.Time) { p.saveAt = deadline.Earliest(p.saveAt, by) }

func savePeer(p *peer) store.Change {
	stored := storedPeer{Host: p.host, Key: p.key, Stranger: p.stranger, Past: p.main().chooser.Memory(), Far: p.far, Proved: slices.Collect(maps.Keys(p.proved)), Dialled: slices.Collect(maps.Keys(p.reached))}
	for _, c := range p.channels {
		if route, ok := c.chooser.Active(); c.Number != 0 && ok {
			stored.Channels = append(stored.Channels, storedChannel{c.channelSpec, route.Pair().Src, route.Pair().Dst, c.moved, c.fresh})
		} else if c.Number != 0 {
			stored.Channels = append(stored.Channels, storedChannel{channelSpec: c.channelSpec})
		}
	}
	return store.Put(peerBucket, string(p.name), stored)
}

func (a *agent) startPolicy() error {
	text, _, err := store.Get[string](a.saver.DB, policyBucket, "last")
	if err != nil {
		return err
	}
	first, err := a.policyFile.Start([]byte(text))
	if err == nil {
		a.onProfiles(first)
	}
	return err
}

func (a *agent) restore(now time.Time) error {
	views, viewErr := store.Load[storedView](a.saver.DB, borderBucket)
	choices, choiceErr := store.Load[storedChoice](a.saver.DB, choiceBucket)
	peers, peerErr := store.Load[storedPeer](a.saver.DB, peerBucket)
	bound, bindingErr := store.Load[bindings.List](a.saver.DB, bindingBucket)
	if err := errors.Join(viewErr, choiceErr, peerErr, bindingErr); err != nil {
		return err
	}
	last := views["last"]
	a.view = uplink.View{Domain: last.Domain, Border: last.Border}
	a.view.Assignment, a.bindings = tipp.Assignment{Block: last.Block, Chains: last.Chains}, bound["all"]
	if a.view.Transits = last.Transits; a.machine != nil {
		if err := a.readUplinks(); err != nil {
			return err
		}
	}
	a.verdicts = proofs.Verify(a.checker, a.addresses())
	a.renumber()
	a.classify()
	for name, c := range choices {
		if _, stored := peers[name]; !stored {
			peers[name] = storedPeer{Host: c.Host}
		}
	}
	for name, stored := range peers {
		a.restorePeer(config.Name(name), stored, choices[name].Rule, now)
	}
	return nil
}

func (a *agent) restorePeer(name config.Name, stored storedPeer, chosen choice.Rule, now time.Time) {
	p := a.newPeer(name, now)
	a.setKey(p, stored.Key)
	p.host, p.stranger, p.chosen, p.far, p.lookedUp = stored.Host, stored.Stranger, chosen, stored.Far, now.Add(-recheck/2)
	p.channels = []*channel{newChannel(channelSpec{Ours: true}, stored.Past)}
	p.verdicts = proofs.Verify(a.checker, p.far.Addresses)
	for _, addr := range stored.Proved {
		p.proved[addr] = true
	}
	for _, addr := range stored.Dialled {
		p.reached[addr] = true
	}
	// A new key of ours may have changed which of the two opens the even channels.
	first := session.FirstNumber(a.identity, p.identity)
	if slices.ContainsFunc(stored.Channels, func(c storedChannel) bool { return c.Ours != (c.Number%2 == first%2) }) {
		stored.Channels, p.far.Channels = nil, nil
	}
	for _, c := range stored.Channels {
		if c.Rule.Source = sourceOf(c.Class); c.Ours && c.Class == "" && c.Service.Port == 0 {
			p.main().channelSpec = c.channelSpec
		} else {
			p.channels = append(p.channels, newChannel(c.channelSpec, stored.Past))
		}
	}
	a.applyRules(p)
	a.reroute(p)
	for _, c := range stored.Channels {
		resumed := p.channel(c.Number)
		resumed.chooser.Resume(choice.Pair{Src: c.Src, Dst: c.Dst})
		resumed.moved, resumed.used, resumed.fresh = c.Moved, true, c.Fresh
	}
}

// noteSaving only logs a failure, since what is stored can be learned again.
func (a *agent) noteSaving(err error) {
	if err != nil {
		a.log.Error("a change is not stored; free some disk space", "error", err)
	}
}
