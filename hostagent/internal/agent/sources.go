package agent

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/hostagent/internal/sockets"
	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/exposure"
	"github.com/nira/nira/internal/identity"
	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/internal/reach"
	"github.com/nira/nira/internal/store"
	"github.com/nira/nira/nrls"
)

// This file follows the names in the host's rules.

const (
	// The names are looked up so often, and after a doubt no more often than soonest.
	followNames, soonest = 10 * time.Second, 500 * time.Millisecond
	maxLookups           = 16
	// startTime is how long a start waits for names that are new to the rules.
	startTime = 2 * time.Second

	exposureBucket, sourceBucket = "exposure", "sources"
)

func saveRules(given exposure.Rules) store.Change { return store.Put(exposureBucket, "given", given) }

func (a *agent) restoreExposure(discovery uint16) error {
	given, _, rulesErr := store.Get[exposure.Rules](a.saver.DB, exposureBucket, "given")
	names, _, namesErr := store.Get[map[exposure.Source]nrls.Host](a.saver.DB, sourceBucket, "all")
	a.exposing = exposing{
		Announcer: exposure.NewAnnouncer(a.config.Key, a.config.Expose.Lifetime), given: given, rules: a.withConfigured(given),
		names: names, doubted: make(chan struct{}, 1), ephemeral: sockets.EphemeralPorts(), discovery: discovery, stale: true,
	}
	if err := a.exposing.rules.CheckLimits(); err != nil {
		return fmt.Errorf(`with those of "nira expose", %w; take some out of the configuration`, err)
	}
	return errors.Join(rulesErr, namesErr)
}

// lookUpNewSources comes before the first filter, or a name that the configuration has gained would at first admit nobody.
func (a *agent) lookUpNewSources(ctx context.Context) {
	e := &a.exposing
	ctx, cancel := context.WithTimeout(ctx, startTime)
	defer cancel()
	found, _ := a.lookUpSources(ctx, slices.DeleteFunc(e.rules.Names(), func(name exposure.Source) bool { _, known := e.names[name]; return known }))
	a.setSources(a.withSources(e.rules, found))
}

// lookUpSources asks NRLS afresh. A name that does not exist is found, and has no addresses.
func (a *agent) lookUpSources(ctx context.Context, names []exposure.Source) (found map[exposure.Source]nrls.Host, failures map[exposure.Source]error) {
	found, failures = map[exposure.Source]nrls.Host{}, map[exposure.Source]error{}
	var mu sync.Mutex
	var lookups errgroup.Group
	lookups.SetLimit(maxLookups)
	for _, name := range names {
		lookups.Go(func() error {
			full := string(a.config.NRLS.Complete(string(name.Fold())))
			a.nrls.Expire(full)
			h, err := a.nrls.Lookup(ctx, full)
			mu.Lock()
			defer mu.Unlock()
			if failures[name.Fold()] = err; err == nil || errors.Is(err, nrls.ErrUnknownName) {
				found[name.Fold()] = h
			}
			return nil
		})
	}
	_ = lookups.Wait() // none fails
	return found, failures
}

// withSources returns what some rules' names stand for, given some news. A name for which no server has answered keeps its past.
func (a *agent) withSources(rules exposure.Rules, found map[exposure.Source]nrls.Host) map[exposure.Source]nrls.Host {
	names := map[exposure.Source]nrls.Host{}
	for _, name := range rules.Names() {
		if h, ok := found[name]; ok {
			names[name] = h
		} else {
			names[name] = a.exposing.names[name]
		}
	}
	return names
}

func (a *agent) setSources(names map[exposure.Source]nrls.Host) {
	if e := &a.exposing; !maps.EqualFunc(names, e.names, func(x, y nrls.Host) bool { return reflect.DeepEqual(x, y) }) {
		e.names, e.stale = names, true
		a.saver.Put(store.Put(sourceBucket, "all", names))
	}
}

// followSources starts briskly, since a name may be published just after the agent starts.
func (a *agent) followSources(ctx context.Context) {
	for wait := soonest; ; wait = min(2*wait, followNames) {
		var names []exposure.Source
		if a.loop.Call(func() { names = a.exposing.rules.Names() }) != nil {
			return
		}
		found, _ := a.lookUpSources(ctx, names)
		ephemeral := sockets.EphemeralPorts()
		a.loop.Post(func() {
			e := &a.exposing
			e.ephemeral, e.stale = ephemeral, e.stale || ephemeral != e.ephemeral
			a.setSources(a.withSources(e.rules, found))
		})
		loop.Sleep(ctx, soonest)
		select {
		case <-a.exposing.doubted:
		case <-time.After(wait - soonest):
		case <-ctx.Done():
		}
	}
}

// placesOf adds to what NRLS says of a host the addresses at which its agent has answered us, which may be newer.
func (a *agent) placesOf(names map[exposure.Source]nrls.Host) exposure.Places {
	places := exposure.Places{}
	for name, h := range names {
		bits := map[bool]int{true: 128, false: exposure.LocatorBits}[len(h.Key) == 0]
		ends := reach.Ends(h)
		if p := a.identities[identity.Of(keyOf(h))]; p != nil {
			ends = reach.AddEnds(ends, slices.DeleteFunc(slices.Clone(p.ends), func(e choice.End) bool { return !p.proved[e.Addr] })...)
		}
		for _, end := range ends {
			place := exposure.Place{Segment: end.Segment, Own: netip.PrefixFrom(end.Addr, bits).Masked()}
			if i := slices.IndexFunc(h.Segments, func(s nrls.Segment) bool { return s.Prefix.Addr() == end.Addr && s.Held.IsValid() }); i >= 0 {
				place.Prefix, place.Own = h.Segments[i].Held, h.Segments[i].LAN
			} else {
				place.Prefix = place.Own
			}
			places[name] = append(places[name], place)
		}
	}
	return places
}

// noteProved follows a peer's proof of an address that the names may not yet cover.
func (a *agent) noteProved(p *peer, addr netip.Addr) {
	e := &a.exposing
	for name, h := range e.names {
		if slices.ContainsFunc(e.places[name], func(place exposure.Place) bool { return place.Prefix.Contains(addr) }) {
			continue
		}
		label, _, _ := strings.Cut(string(name), ".")
		if e.stale = e.stale || keyOf(h) == p.key; slices.ContainsFunc(p.ends, func(end choice.End) bool { return end.Addr == addr && end.Path.Contains(addressing.Domain(label)) }) {
			loop.Signal(e.doubted)
		}
	}
}
