// Package siblings is what a border knows of its domain's other routers: their neighbours, the
// LAN, and their routes from the Core. It does no I/O and reads no clock.
package siblings

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/border/internal/contracts"
	"github.com/nira/nira/internal/deadline"
	"github.com/nira/nira/internal/interior"
	"github.com/nira/nira/internal/speaker"
)

// forgetAfter is how long a router that can be reached must be silent about a neighbour, before that is gone.
// One that cannot be reached keeps its neighbours for good, so that losing it renumbers nobody.
const forgetAfter = 10 * time.Second

// Shared is the body of an item about a neighbour.
type Shared struct {
	// TIPP is from Speaker.Share, and Since is that of the contract.
	TIPP  json.RawMessage `json:"tipp,omitempty"`
	Since time.Time       `json:"since,omitzero"`
	// Core is set for a neighbour in the Core, and is its name.
	Core   addressing.Domain `json:"core,omitempty"`
	CoreUp bool              `json:"core_up,omitempty"`
}

// Route is the body of an item about an external prefix.
type Route struct {
	Neighbour addressing.Domain `json:"neighbour"`
	Down      bool              `json:"down,omitempty"`
}

// Neighbour is one of another router. It is stored.
type Neighbour struct {
	Router addressing.Domain `json:"router"`
	Body   []byte            `json:"body"`

	Shared `json:"-"`
	// Reachable means that we can reach the router, and that it still speaks of the neighbour.
	Reachable bool `json:"-"`
	slot      uint32
	mirrored  bool
	problem   error
	forgetAt  time.Time
}

// Siblings is nil on a domain's only router. It is not safe for concurrent use.
type Siblings struct {
	// Neighbours is by folded name.
	Neighbours map[addressing.Domain]*Neighbour
	// LAN is the router that has it, unless that is this one.
	LAN    addressing.Domain
	Routes map[netip.Prefix]Route
}

// New starts from the neighbours that were stored.
func New(stored map[string]Neighbour) *Siblings {
	s := &Siblings{Neighbours: map[addressing.Domain]*Neighbour{}}
	for name, n := range stored {
		s.Neighbours[addressing.Domain(name)] = &n
	}
	return s
}

// Own is what this router has itself.
type Own struct {
	Neighbours map[addressing.Domain]bool
	LAN        bool
}

// Outcome is what an Update has found.
type Outcome struct {
	// Changed has the neighbours to store, or to delete if they are gone.
	Changed []addressing.Domain
	// Failed means that a link has gone down.
	Failed   bool
	Problems []string
	Deadline time.Time
}

// Update brings a speaker in line with a view.
func (s *Siblings) Update(now time.Time, view *interior.View, own Own, speaker *speaker.Speaker) (out Outcome) {
	heard := s.read(view, own, &out)
	for name := range s.Neighbours {
		if heard[name] == nil {
			heard[name] = &Neighbour{}
		}
	}
	for _, name := range slices.Sorted(maps.Keys(heard)) {
		n, old := heard[name], cmp.Or(s.Neighbours[name], &Neighbour{})
		if n.Router == "" { // nobody speaks of it
			n.Router, n.Body = old.Router, old.Body
			if _, reachable := view.Shortest[n.Router]; reachable {
				n.forgetAt = deadline.Earliest(old.forgetAt, now.Add(forgetAfter))
			}
		}
		changed := n.Router != old.Router || !bytes.Equal(n.Body, old.Body)
		switch {
		case own.Neighbours[name] || deadline.Due(n.forgetAt, now):
			s.Yield(speaker, name)
			out.Changed = append(out.Changed, name)
			continue
		case changed || n.Reachable != old.Reachable || !old.mirrored:
			n.mirror(speaker, name, old)
			out.Failed = out.Failed || old.Reachable
			if s.Neighbours[name] = n; changed {
				out.Changed = append(out.Changed, name)
			}
		default:
			old.forgetAt, n = n.forgetAt, old
		}
		if out.Deadline = deadline.Earliest(out.Deadline, n.forgetAt); n.problem != nil {
			out.Problems = append(out.Problems, fmt.Sprintf("router %s: %v", n.Router, n.problem))
		}
	}
	return out
}

// read takes the routers that can be reached first, and then by name, so all routers choose alike.
func (s *Siblings) read(view *interior.View, own Own, out *Outcome) map[addressing.Domain]*Neighbour {
	heard, routers := map[addressing.Domain]*Neighbour{}, slices.Sorted(maps.Keys(view.Shared))
	s.LAN, s.Routes = "", map[netip.Prefix]Route{}
	twice := func(what string, router, first addressing.Domain) {
		out.Problems = append(out.Problems, fmt.Sprintf("%s is on both %s and the router %s; configure it on one", what, cmp.Or(first, "this router"), router))
	}
	for _, reachable := range []bool{true, false} {
		for _, router := range routers {
			if _, ok := view.Shortest[router]; ok != reachable {
				continue
			}
			for item, body := range view.Shared[router] {
				switch name := addressing.Domain(item.Name); {
				case item.Kind == interior.External:
					s.addRoute(item.Name, body, reachable)
				case item.Kind == interior.LAN && !own.LAN && s.LAN == "":
					s.LAN = router
				case item.Kind == interior.LAN && reachable:
					twice("the LAN", router, s.LAN)
				case item.Kind != interior.Neighbour:
				case !own.Neighbours[name] && heard[name] == nil:
					heard[name] = &Neighbour{Router: router, Body: body, Reachable: reachable}
				case reachable:
					twice(item.Name, router, cmp.Or(heard[name], &Neighbour{}).Router)
				}
			}
		}
	}
	slices.Sort(out.Problems)
	return heard
}

func (s *Siblings) addRoute(name string, body []byte, reachable bool) {
	var route Route
	prefix, err := netip.ParsePrefix(name)
	if err != nil || !addressing.Covers(addressing.Global(), prefix) || json.Unmarshal(body, &route) != nil {
		return
	}
	if route.Down = route.Down || !reachable; s.Routes[prefix].Neighbour == "" || s.Routes[prefix].Down && !route.Down {
		s.Routes[prefix] = route
	}
}

// mirror keeps the last word that made sense, with its link down, in place of one that makes none.
func (n *Neighbour) mirror(speaker *speaker.Speaker, name addressing.Domain, old *Neighbour) {
	n.mirrored = true
	if n.problem = json.Unmarshal(n.Body, &n.Shared); n.problem == nil && n.TIPP != nil {
		n.problem = speaker.Mirror(name, n.TIPP, n.Reachable)
	} else if n.problem == nil && isRemote(speaker, name) {
		speaker.Remove(name)
	}
	if n.problem != nil {
		if n.Shared = (Shared{TIPP: old.TIPP, Since: old.Since}); old.TIPP != nil {
			_ = speaker.Mirror(name, old.TIPP, false) // as it was before
		}
	}
	status, _ := speaker.Neighbour(name)
	n.slot = status.Slot
}

// Yield forgets a neighbour, as when it has become this router's own.
func (s *Siblings) Yield(speaker *speaker.Speaker, name addressing.Domain) {
	if s != nil && s.Neighbours[name.Fold()] != nil {
		if delete(s.Neighbours, name.Fold()); isRemote(speaker, name) {
			speaker.Remove(name)
		}
	}
}

func isRemote(speaker *speaker.Speaker, name addressing.Domain) bool {
	status, _ := speaker.Neighbour(name)
	return status.Remote
}

// Of returns a neighbour, if it is another router's.
func (s *Siblings) Of(name addressing.Domain) *Neighbour {
	if s == nil {
		return nil
	}
	return s.Neighbours[name.Fold()]
}

// Claims returns the slots of the other routers' customers.
func (s *Siblings) Claims() contracts.Claims {
	if s == nil {
		return nil
	}
	claims := contracts.Claims{}
	for name, n := range s.Neighbours {
		if other, claimed := claims[n.slot]; n.slot > 0 && (!claimed || n.Since.Before(other.Since)) {
			claims[n.slot] = contracts.Claim{Name: name, Since: n.Since}
		}
	}
	return claims
}
