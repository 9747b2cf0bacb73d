package services

import (
	"context"
	"errors"
	"net/http"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/exposure"
	"github.com/nira/nira/nrls"
)

const maxLookups = 16

// Names has what NRLS says of those in the rules, folded.
type Names map[exposure.Source]nrls.Host

// LookUp asks NRLS afresh. A name that does not exist is found, and has no addresses. Any goroutine may call it.
func (e *Exposed) LookUp(ctx context.Context, client *nrls.Client, names []exposure.Source) (found Names, failures map[exposure.Source]error) {
	found, failures = Names{}, map[exposure.Source]error{}
	var mu sync.Mutex
	var lookups errgroup.Group
	lookups.SetLimit(maxLookups)
	for _, name := range names {
		lookups.Go(func() error {
			full := string(e.config.NRLS.Zone.Complete(string(name.Fold())))
			client.Expire(full)
			h, err := client.Lookup(ctx, full)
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

// NamesOf returns what some rules' names stand for, given some news. A name for which no server has answered keeps its past.
func (e *Exposed) NamesOf(rules exposure.Rules, found Names) Names {
	names := Names{}
	for _, name := range rules.Names() {
		if h, ok := found[name]; ok {
			names[name] = h
		} else {
			names[name] = e.Names[name]
		}
	}
	return names
}

// LookupError gives one of the failures of LookUp its next step.
func LookupError(name exposure.Source, err error) error {
	if errors.Is(err, nrls.ErrUnknownName) {
		return api.Errorf(http.StatusNotFound, "NRLS knows no host or domain %s; check the spelling, have its border publish its prefixes, or give those", name)
	}
	return err
}
