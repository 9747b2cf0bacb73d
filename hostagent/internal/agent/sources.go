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
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/hostagent/internal/services"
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
	// startTime is how long a start waits for names that are new to the rules.
	startTime = 2 * time.Second

	exposureBucket, sourceBucket = "exposure", "sources"
)

func saveRules(given exposure.Rules) store.Change { return store.Put(exposureBucket, "given", given) }

func (a *agent) restoreExposure(discovery uint16) error {
	given, _, rulesErr := store.Get[exposure.Rules](a.saver.DB, exposureBucket, "given")
	names, _, namesErr := store.Get[services.Names](a.saver.DB, sourceBucket, "all")
	a.exposing, a.discovery = services.New(a.config, given, names, sockets.EphemeralPorts()), discovery
	if err := a.exposing.Rules.CheckLimits(); err != nil {
		return fmt.Errorf(`with those of "nira expose", %w; take some out of the configuration`, err)
	}
	return errors.Join(rulesErr, namesErr)
}

// lookUpNewSources comes before the first filter, or a name that the configuration has gained would at first admit nobody.
func (a *agent) lookUpNewSources(ctx context.Context) {
	e := a.exposing
	ctx, cancel := context.WithTimeout(ctx, startTime)
	defer cancel()
	found, _ := a.exposing.LookUp(ctx, a.nrls, slices.DeleteFunc(e.Rules.Names(), func(name exposure.Source) bool { _, known := e.Names[name]; return known }))
	a.setSources(a.exposing.NamesOf(e.Rules, found))
}

func (a *agent) setSources(names services.Names) {
	if e := a.exposing; !maps.EqualFunc(names, e.Names, func(x, y nrls.Host) bool { return reflect.DeepEqual(x, y) }) {
		e.Names, e.Stale = names, true
		a.saver.Put(store.Put(sourceBucket, "all", names))
	}
}

// followSources starts briskly, since a name may be published just after the agent starts.
func (a *agent) followSources(ctx context.Context) {
	for wait := soonest; ; wait = min(2*wait, followNames) {
		var names []exposure.Source
		if a.loop.Call(func() { names = a.exposing.Rules.Names() }) != nil {
			return
		}
		found, _ := a.exposing.LookUp(ctx, a.nrls, names)
		ephemeral := sockets.EphemeralPorts()
		a.loop.Post(func() {
			e := a.exposing
			e.Ephemeral, e.Stale = ephemeral, e.Stale || ephemeral != e.Ephemeral
			a.setSources(a.exposing.NamesOf(e.Rules, found))
			// A peer's agent may give up an address long after NRLS has.
			e.Stale = e.Stale || !reflect.DeepEqual(a.placesOf(e.Names), e.Places)
		})
		loop.Sleep(ctx, soonest)
		select {
		case <-a.doubted:
		case <-time.After(wait - soonest):
		case <-ctx.Done():
		}
	}
}

// placesOf adds to what NRLS says of a host the addresses at which its agent has answered us, which may be newer.
func (a *agent) placesOf(names services.Names) exposure.Places {
	places := exposure.Places{}
	for name, h := range names {
		bits := exposure.LocatorBits
		if len(h.Key) == 0 {
			bits = 128
		}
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
	e := a.exposing
	for name, h := range e.Names {
		if slices.ContainsFunc(e.Places[name], func(place exposure.Place) bool { return place.Prefix.Contains(addr) }) {
			continue
		}
		label, _, _ := strings.Cut(string(name), ".")
		if e.Stale = e.Stale || keyOf(h) == p.key; slices.ContainsFunc(p.ends, func(end choice.End) bool { return end.Addr == addr && end.Path.Contains(addressing.Domain(label)) }) {
			loop.Signal(a.doubted)
		}
	}
}
