package border

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"reflect"
	"slices"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/border/internal/contracts"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/speaker"
	"github.com/nira/nira/internal/store"
)

// This file brings the running border in line with a configuration, and touches only what differs.

const drainBucket = "draining"

func (r *router) reloadOn(hangUps <-chan os.Signal) {
	for {
		select {
		case <-hangUps:
			_, _ = r.reload() // which logs its error
		case <-r.ctx.Done():
			return
		}
	}
}

// reload returns once the kernel has the result.
func (r *router) reload() (changes []config.Change, err error) {
	r.reloading.Lock()
	defer r.reloading.Unlock()
	next, err := config.Load(r.file, config.DecodeBorder)
	if err == nil {
		keys.WarnIfExposed(r.log, next.KeyFile)
		changes, err = r.change(next)
	}
	if r.problems.Delete("reload"); err != nil {
		r.log.Error("the configuration is refused, and the old one stays in force", "error", err)
		r.problems.Store("reload", fmt.Sprint("the last reload failed: ", err))
		return nil, fmt.Errorf("%w\nthe old configuration stays in force", err)
	}
	r.log.Info("configuration reloaded", "changes", len(changes))
	return changes, nil
}

func (r *router) change(next *config.Border) ([]config.Change, error) {
	changes := r.running.Load().Settings().ChangesTo(next.Settings())
	if i := slices.IndexFunc(changes, func(c config.Change) bool { return c.Restart }); i >= 0 {
		return nil, fmt.Errorf("%s cannot change while the border runs; restart it instead", changes[i].Key)
	}
	// A back end's meters go with it.
	r.noteCounting(r.ledger.Save())
	defer func() { r.noteCounting(r.ledger.Save()) }()
	return changes, r.settle(func() error { return r.reconsiderContracts(next) })
}

func (r *router) reconsiderContracts(cfg *config.Border) error {
	if err := r.save(); err != nil {
		return err
	}
	stored, err := r.loadContracts(cfg, r.tunnels.agreed)
	if err != nil {
		return err
	}
	return r.adopt(cfg, stored)
}

// adopt puts a configuration in force, with the contracts that follow from it.
func (r *router) adopt(cfg *config.Border, stored []contracts.Contract) (err error) {
	speaker := cfg.Speaker()
	if speaker.PrefixEnds, err = contracts.LeavesCore(r.db); !reflect.DeepEqual(speaker, r.speaker.Config()) {
		r.speaker.Reconfigure(speaker)
	}
	r.config, r.shares.terms = cfg, cfg.Sharings()
	r.running.Store(cfg)
	wanted := map[addressing.Domain]contracts.Contract{}
	for _, c := range stored {
		wanted[c.Name.Fold()] = c
	}
	for name, n := range r.neighbours {
		if wanted[name].Relationship != n.Relationship || wanted[name].Slot != n.Slot {
			r.speaker.Remove(n.Name)
			r.removeNeighbour(n)
		}
	}
	moved := map[*neighbour]bool{}
	for _, c := range stored {
		err = errors.Join(err, r.setContract(c, moved))
	}
	r.cable(moved)
	r.adoptTrust(cfg)
	r.adoptQuotas(cfg)
	r.adoptInterior(cfg)
	r.adoptTunnels()
	r.adoptName(cfg.NRLS)
	err = errors.Join(err, r.adoptEdge(cfg))
	r.onKernel()
	for n := range moved {
		if status, _ := r.speaker.Neighbour(n.Name); status.Connected {
			r.interrupt(n, errMoved)
		}
		r.dial(n)
	}
	return err
}

func (r *router) setContract(c contracts.Contract, moved map[*neighbour]bool) error {
	old := r.neighbours[c.Name.Fold()]
	if !c.Ends.IsZero() && (old == nil || old.Ends.IsZero()) {
		r.log.Warn("the neighbour has left the configuration, and is in its grace period", "neighbour", c.Name, "ends", c.Ends)
	}
	if old == nil {
		r.interior.others.Yield(r.speaker, c.Name)
		if err := r.speaker.Add(r.termsOf(c), c.Memory); err != nil {
			return err
		}
	} else if status, _ := r.speaker.Neighbour(c.Name); !sameContract(status.Neighbour, r.termsOf(c)) {
		r.speaker.Update(r.termsOf(c))
	}
	if old != nil && old.Key == c.Key {
		old.Contract = c
		return nil
	} else if old != nil {
		old.hangUp(errMoved)
	}
	n := r.newNeighbour(c)
	r.neighbours[c.Name.Fold()], moved[n] = n, true
	return nil
}

func sameContract(have, want speaker.Neighbour) bool {
	want.MTU = have.MTU
	return reflect.DeepEqual(have, want)
}

// termsOf adds what is not in the configuration.
func (r *router) termsOf(c contracts.Contract) speaker.Neighbour {
	n := c.Neighbour()
	if r.draining[string(c.Name.Fold())] {
		if n.Terms = new(speaker.Terms); c.Terms != nil {
			*n.Terms = *c.Terms
		}
		n.Terms.Draining = true
	}
	return n
}

// removeNeighbour follows TIPP's. Call cable after it.
func (r *router) removeNeighbour(n *neighbour) {
	r.log.Info("contract ended", "neighbour", n.Name)
	n.hangUp(errors.New("the contract has ended"))
	delete(r.neighbours, n.Name.Fold())
	delete(r.reported, side{n.Name, false})
}

// cable gives each neighbour its adjacency, and adds to moved those whose links have changed.
func (r *router) cable(moved map[*neighbour]bool) {
	old, byInterface := r.adjacent, map[string]*neighbour{}
	r.adjacent = map[addressing.Domain]*adjacency{}
	add := func(name addressing.Domain, links []config.Link) *adjacency {
		a := old[name.Fold()]
		if present := r.adjacent[name.Fold()]; present != nil {
			return present
		} else if a == nil || !slices.Equal(a.links, links) {
			a = newAdjacency(name, links)
			r.answers.Store(a.token, &a.answered)
		}
		if r.adjacent[name.Fold()] = a; len(links) > 1 {
			r.watched[a.token] = a
		}
		return a
	}
	for _, n := range r.coreNeighbours() {
		add(n.Name, n.Links())
	}
	for _, n := range r.neighbours {
		if a := add(n.Name, n.Links()); a != n.adjacency {
			n.hangUp(errMoved)
			n.adjacency, n.heldUntil, moved[n] = a, time.Time{}, true
		}
		for _, l := range n.adjacency.links {
			byInterface[string(l.Interface)] = n
		}
	}
	r.byInterface.Store(&byInterface)
	for name, a := range old {
		if r.adjacent[name] != a {
			delete(r.watched, a.token)
			r.answers.Delete(a.token)
		}
	}
	maps.DeleteFunc(r.draining, func(name string, _ bool) bool {
		gone := r.adjacent[addressing.Domain(name)] == nil
		if gone {
			r.unsaved = append(r.unsaved, store.Delete(drainBucket, name))
		}
		return gone
	})
}
