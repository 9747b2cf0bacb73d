package agent

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"reflect"
	"slices"
	"time"

	"github.com/nira/nira/hostagent/internal/proofs"
	"github.com/nira/nira/hostagent/internal/session"
	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/identity"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/tunnel"
	"github.com/nira/nira/nrls"
)

// This file is the exchange of state with other agents.

const (
	// Each exchange costs a TLS handshake, and news may be due to every peer at once.
	maxDialling = 32
	dialPairs   = 16
	// A peer that does not answer is tried ever less often, unless it is in use.
	firstRedial, busyRedial, lastRedial = 250 * time.Millisecond, 2 * time.Second, time.Minute
	// keptKeys lets datagrams that were sent before an exchange arrive after it.
	keptKeys  = 4
	vouchTime = time.Second
)

// talks is what we and a peer's agent have told each other.
type talks struct {
	far, told session.State
	verdicts  proofs.Verdicts // on the addresses of far
	// newsSerial is that of the latest word on its links, which a Move may bring.
	newsSerial uint64
	moves      map[session.Number]uint64 // the serial of each channel's last Move
	// proved has the addresses at which its agent has answered a probe.
	proved     map[netip.Addr]bool
	answeredAt time.Time
	owed       []owedAnswer
	keys       []*tunnel.Keys
	// An answer goes under the keys that its probe came with.
	sendKeys, heardKeys *tunnel.Keys
	lastOpened          session.Number
	firewalls

	review   bool // our state may differ from what it was told
	redial   bool // an exchange is due even if it does not
	dialling bool
	failure  error // of the last exchange
	stalls   int   // exchanges in a row that have connected, and then timed out
	retryAt  time.Time
	backoff  time.Duration
}

func newTalks(dialling bool) talks {
	return talks{proved: map[netip.Addr]bool{}, moves: map[session.Number]uint64{}, dialling: dialling, firewalls: newFirewalls()}
}

func (t *talks) met() bool { return t.far.Boot != 0 }

// informed is a condition: it knows our news, or cannot be told.
func (t *talks) informed(time.Time) bool { return t.failure != nil || !t.dialling && !t.review }

// closeChannels ends all dealings with a peer's agent. Its name and its past remain.
func (a *agent) closeChannels(p *peer) {
	for _, c := range p.channels {
		a.closeChannel(p, c)
	}
	if a.dropKeys(p, len(p.keys)); p.stopDial != nil { // or its failure would count against a new key
		p.stopDial()
	}
	p.talks = newTalks(p.dialling)
	a.applyRules(p)
	a.reroute(p)
}

func (a *agent) addKeys(p *peer, k *tunnel.Keys) {
	// Two peers' IDs clash once in millions of exchanges. The loser's probes go
	// unanswered, and it dials again.
	if a.keyring[k.ID] == nil {
		a.dropKeys(p, max(0, len(p.keys)+1-keptKeys))
		p.keys, a.keyring[k.ID] = append(p.keys, k), p
	}
}

func (a *agent) dropKeys(p *peer, oldest int) {
	for _, k := range p.keys[:oldest] {
		delete(a.keyring, k.ID)
	}
	p.keys = p.keys[oldest:]
}

func (a *agent) stateFor(p *peer) session.State {
	s := session.State{Name: a.config.Name, Boot: a.boot, Ordinary: a.machine != nil, Addresses: a.addresses(), Down: a.down, Terms: p.terms, Services: a.servicesFor(p)}
	for _, c := range p.channels {
		if c.Ours && c.Number != 0 {
			s.Channels = append(s.Channels, session.Channel{Number: c.Number, Rule: c.Rule, Service: c.Service})
		}
	}
	return s
}

// tell returns the state to send now, numbered.
func (a *agent) tell(p *peer) session.State {
	s := a.stateFor(p)
	a.serial++
	s.Serial = a.serial
	return s
}

// hasNews leaves out the failure of a link for an idle peer, which would find it
// by its first probe. A link's return is always news, since nothing would probe it.
func (a *agent) hasNews(p *peer, now time.Time) bool {
	s := a.stateFor(p)
	if s.Serial = p.told.Serial; len(p.told.Down) == 0 && !p.inUse(now) {
		s.Down = p.told.Down
	}
	return p.redial || !reflect.DeepEqual(s, p.told) || slices.ContainsFunc(p.channels, func(c *channel) bool { return c.Number != 0 && !c.Agreed })
}

// negotiate starts an exchange if one is due, and returns when to look again.
func (a *agent) negotiate(ctx context.Context, p *peer, now time.Time) time.Time {
	// Idle peers, of which many may be dead, leave half the places to those in use.
	if !p.review || p.dialling || a.dialling >= maxDialling || a.dialling >= maxDialling/2 && !p.inUse(now) && p.waiters.Len() == 0 {
		return time.Time{}
	}
	if p.review = (p.hasChannels() || p.met()) && a.hasNews(p, now); !p.review {
		return time.Time{}
	}
	retryAt := p.retryAt
	if p.inUse(now) && p.backoff > busyRedial {
		retryAt = retryAt.Add(busyRedial - p.backoff)
	}
	if now.Before(retryAt) {
		return retryAt
	}
	p.dialling, p.redial, a.dialling = true, false, a.dialling+1
	p.backoff = min(max(2*p.backoff, firstRedial), lastRedial)
	pairs, key := a.pairsToDial(p), p.key
	ctx, stop := context.WithCancel(ctx)
	p.stopDial, p.dialledAt = stop, now
	a.call(p)
	go func() {
		defer stop()
		err := a.dial(ctx, p, pairs, key)
		a.loop.Post(func() { a.dialled(p, err, time.Now()) })
	}()
	return time.Time{}
}

// pairsToDial has the routes that are known to work first. Like a probe, an
// exchange may take a forbidden one, or a rule could never be lifted.
func (a *agent) pairsToDial(p *peer) []choice.Pair {
	pairs := p.main().chooser.Fittest()
	for _, route := range choice.Combine(a.ownEnds(), p.everyEnd(), nil) {
		if !slices.Contains(pairs, route.Pair()) {
			pairs = append(pairs, route.Pair())
		}
	}
	if p.stalls > 0 && len(pairs) > 0 { // so that each has its turn to be first
		at := p.stalls * session.MaxHandshakes % len(pairs)
		pairs = slices.Concat(pairs[at:], pairs[:at])
	}
	return pairs[:min(len(pairs), dialPairs)]
}

func (a *agent) dial(ctx context.Context, p *peer, pairs []choice.Pair, key keys.Public) error {
	x, err := a.port.Dial(ctx, pairs, key)
	if err != nil {
		return err
	}
	defer x.Close()
	var ours session.State
	// The peer may probe as soon as it has read our state.
	if err := a.settle(func(time.Time) error {
		if p.key != key {
			return errors.New("its key has changed")
		}
		ours = a.tell(p)
		a.addKeys(p, x.Keys)
		return nil
	}); err != nil {
		return err
	}
	if err := x.Send(ours); err != nil {
		return err
	}
	theirs, err := x.Receive()
	if err != nil {
		return err
	}
	verdicts := proofs.VerifyPeer(a.checker, theirs)
	return a.settle(func(now time.Time) error {
		if theirs.Name != p.name && p.host.Name != "" && p.key == key {
			a.setKey(p, keys.Public{})
			return fmt.Errorf("its key is that of %s", theirs.Name)
		} else if p.key == key && a.peers[p.name] == p {
			p.reached[x.Remote()] = true
			a.agree(p, x, ours, theirs, verdicts, true, now)
		}
		return nil
	})
}

func (a *agent) dialled(p *peer, err error, now time.Time) {
	p.dialling, p.review, a.dialling = false, true, a.dialling-1
	if p.called = false; err == nil || errors.Is(err, context.Canceled) { // by its answer to our call
		// A peer that talks, and yet answers no probe, is not to be dialled without pause.
		if p.retryAt = now.Add(p.backoff); !slices.ContainsFunc(p.channels, func(c *channel) bool { return c.chooser.Stranded() }) {
			if p.backoff, p.retryAt = 0, (time.Time{}); p.redial && a.mayBeWalled(p) {
				p.retryAt = p.dialledAt.Add(callPause)
			}
		}
		return
	}
	if errors.Is(err, os.ErrDeadlineExceeded) && !errors.Is(err, session.ErrUnanswered) {
		p.stalls++
	}
	first := p.failure == nil
	if p.failure, p.redial, p.retryAt = err, true, now.Add(p.backoff); first && a.walledOff(p) {
		a.log.Warn(cannotMeet, "name", p.name)
	} else if first {
		a.log.Warn("the peer's agent cannot be reached; trying again", "name", p.name, "reason", err)
	}
	if a.reroute(p); !p.refreshing && p.host.Name != "" {
		a.refresh(p, now)
	}
}

// serveExchange answers another agent.
func (a *agent) serveExchange(ctx context.Context, x *session.Exchange) {
	theirs, err := x.Receive()
	var host nrls.Host
	var ours session.State
	if err == nil {
		host = a.vouch(ctx, x.Key, theirs.Name)
		verdicts := proofs.VerifyPeer(a.checker, theirs)
		err = a.settle(func(now time.Time) error {
			if !a.mayCome(x, config.Name(host.Name), theirs, verdicts) {
				return errNotAdmitted
			}
			p, err := a.admit(x.Key, host, now)
			if err == nil {
				a.addKeys(p, x.Keys)
				ours = a.tell(p)
				a.agree(p, x, ours, theirs, verdicts, false, now)
			}
			return err
		})
	}
	if err == nil {
		err = x.Send(ours)
	}
	if err != nil && !errors.Is(err, session.ErrRefused) { // or it has hung up, having got through by another route
		a.refusals.Do(func() { a.log.Warn("refused another agent", "key", x.Key, "reason", err) })
	}
}

// vouch returns what NRLS says of a name, if that has the key and we need to know.
func (a *agent) vouch(ctx context.Context, key keys.Public, name config.Name) nrls.Host {
	var known bool
	if a.loop.Call(func() { p := a.identities[identity.Of(key)]; known = p != nil && p.name == name }) != nil || known || !name.In(a.config.NRLS.Scope) {
		return nrls.Host{}
	}
	ctx, cancel := context.WithTimeout(ctx, vouchTime)
	defer cancel()
	a.nrls.Expire(string(name))
	if h, err := a.nrls.Lookup(ctx, string(name)); err == nil && slices.Equal(h.Key, key[:]) {
		return h
	}
	return nrls.Host{}
}

// admit finds or makes the peer that holds a key.
func (a *agent) admit(key keys.Public, host nrls.Host, now time.Time) (*peer, error) {
	id, name := identity.Of(key), config.Name(host.Name)
	if name != "" {
		if err := a.believe(name, host); err != nil {
			return nil, err
		}
	}
	holder := a.identities[id]
	switch {
	case id == a.identity:
		return nil, errors.New("it has our own key; each host needs its own")
	case holder != nil && name == "":
		return holder, nil
	case holder != nil && holder.name != name && holder.host.Name != "": // another name had copied its key
		a.setKey(holder, keys.Public{})
		holder = nil
	}
	if holder == nil && a.peers[name] == nil {
		if err := a.makeRoom(now, true); err != nil {
			return nil, err
		} else if name == "" {
			name = config.Name(id.String())
		}
		holder = a.newPeer(name, now)
		holder.stranger = true
		a.setKey(holder, key)
	}
	if host.Name == "" {
		return holder, nil
	}
	return a.learn(name, host, now)
}

// agree takes the result of an exchange, from either end.
func (a *agent) agree(p *peer, x *session.Exchange, ours, theirs session.State, v proofs.Verdicts, dialled bool, now time.Time) {
	if ours.Serial > p.told.Serial {
		p.told = ours
	}
	restarted := theirs.Boot != p.far.Boot
	if restarted {
		p.far.Serial, p.newsSerial, p.moves = 0, 0, map[session.Number]uint64{}
	}
	if theirs.Serial > p.far.Serial {
		if theirs.Serial < p.newsSerial {
			theirs.Down = p.far.Down
		}
		p.far, p.verdicts, p.newsSerial = theirs, v, max(p.newsSerial, theirs.Serial)
	}
	p.sendKeys, p.failure, p.stalls = x.Keys, nil, 0
	// A peer that answers our call waits for our state, as we would for its.
	sure := dialled || p.called
	if !dialled && p.called {
		p.stopDial()
	}
	if p.knockAt, p.greeted = now, true; !dialled {
		p.redial, p.retryAt, p.backoff = false, time.Time{}, 0
	}
	a.mirrorChannels(p)
	a.applyRules(p)
	a.reroute(p)
	// One survey proves its addresses for every channel.
	unproved := slices.ContainsFunc(p.ends, func(e choice.End) bool { return !p.proved[e.Addr] })
	for _, c := range p.channels {
		fresh := sure && !c.Agreed && slices.ContainsFunc(ours.Channels, func(sent session.Channel) bool { return sent.Number == c.Number })
		if c.Agreed = c.Agreed || fresh; c.Agreed && (unproved || fresh || c.chooser.Stranded() || restarted && !c.chooser.Works()) {
			c.chooser.Survey(now)
			unproved = false
		}
		if restarted {
			c.announced, c.metered = choice.Pair{}, nil
			c.resendOpening(now)
		}
	}
	p.save(now)
}

// mirrorChannels makes the peer's channels here what it says that they are.
func (a *agent) mirrorChannels(p *peer) {
	for _, c := range p.channels {
		if !c.Ours && !slices.ContainsFunc(p.far.Channels, func(theirs session.Channel) bool { return theirs.Number == c.Number }) {
			a.closeChannel(p, c)
		}
	}
	for _, theirs := range p.far.Channels {
		spec := channelSpec{Number: theirs.Number, Rule: theirs.Rule, Service: theirs.Service, Agreed: true}
		if c := p.channel(theirs.Number); c != nil {
			c.channelSpec = spec
		} else {
			a.addChannel(p, spec)
		}
	}
}
