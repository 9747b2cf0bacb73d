package agent

import (
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/gin-gonic/gin"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/hostagent/internal/session"
	"github.com/nira/nira/hostagent/internal/steering"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/cgroup"
	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/exposure"
	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/internal/textfile"
)

const (
	// Each user may have so many sockets under a rule, and so many programs.
	maxSocketBindings, maxProgramBindings = 4096, 64
	// unseenTime outlasts a listing that skips a socket, and the time between a
	// socket's binding and its first showing.
	unseenTime = 2 * time.Second
)

// binding puts one program, or one socket, under a rule for as long as it lasts.
// Anyone may make one, since it touches only what is theirs.
type binding struct {
	Class string      `json:"class"`
	Rule  choice.Rule `json:"rule"`
	User  uint32      `json:"user"`
	// Either Group or Socket is set.
	Group     cgroup.Group   `json:"cgroup,omitempty"`
	GroupID   cgroup.ID      `json:"cgroup_id,omitzero"`
	Socket    session.Socket `json:"socket,omitzero"`
	Listening bool           `json:"listening,omitempty"`
	// Seen is when its socket was last known to be open.
	Seen time.Time `json:"-"`
}

func (b binding) owner() steering.Owner { return steering.Owner{Socket: b.Socket, User: b.User} }

func (a *agent) serveBinding(c *gin.Context) (any, error) {
	var asked api.Binding
	if err := c.ShouldBindJSON(&asked); err != nil {
		return nil, api.Errorf(http.StatusBadRequest, "reading the request: %v", err)
	} else if err := asked.Rule.Validate(); err != nil {
		return nil, api.Errorf(http.StatusBadRequest, "%v", err)
	} else if (asked.Profile == "") == asked.Rule.IsZero() {
		return nil, api.Errorf(http.StatusBadRequest, "give either a profile or a rule")
	}
	caller := api.Caller(c)
	if caller == nil {
		return nil, api.Errorf(http.StatusForbidden, "the kernel does not say who is asking")
	}
	b := binding{Class: ruleKey(asked.Rule), Rule: asked.Rule, User: caller.Uid, Listening: asked.Listen, Seen: time.Now()}
	if b.Socket = (session.Socket{Protocol: exposure.Protocols()[asked.Protocol], Port: asked.Port}); (b.Socket.Protocol == 0) != (asked.Port == 0) || asked.Listen && asked.Port == 0 {
		return nil, api.Errorf(http.StatusBadRequest, `a socket needs a port, and the protocol "tcp" or "udp"`)
	}
	// The rule covers the whole port, so the port must be wholly the caller's.
	if asked.Listen {
		open, _ := listSockets() // what is missing is refused
		if wildcard, exists := open.local[b.owner()]; !exists || !wildcard && b.User != 0 {
			return nil, api.Errorf(http.StatusForbidden, `you have no IPv6 socket on %s/%d; listen on every address, as in ":%[2]d"`, asked.Protocol, asked.Port)
		}
	}
	a.reloadProfiles()
	var bound api.Bound
	if err := a.settle(func(time.Time) error {
		if err := a.bind(b, asked.Profile, int(caller.Pid)); err != nil || asked.Port != 0 {
			return err
		}
		bound.Unknown = a.unknown(choice.Policy{a.bindings[len(a.bindings)-1].Rule}, slices.Collect(maps.Values(a.peers))...)
		return nil
	}); err != nil {
		return nil, err
	}
	if asked.Listen { // or a peer's first connection would come by the wrong channel
		var peers []*peer
		_ = a.loop.Call(func() { peers = slices.DeleteFunc(a.sortedPeers(), func(p *peer) bool { return !p.met() }) })
		for _, p := range peers {
			a.await(c.Request.Context(), p, time.Until(b.Seen.Add(time.Second)), func(time.Time) loop.Condition { return p.informed })
		}
	}
	return bound, nil
}

// callersClass returns the class that "nira run" has put a request's sender under, or "".
func (a *agent) callersClass(c *gin.Context) (class string) {
	if caller := api.Caller(c); caller != nil {
		group, _ := cgroup.Of(int(caller.Pid)) // one that is in none has no binding
		_ = a.loop.Call(func() {
			for _, b := range a.bindings { // the last is the innermost
				if b.Group != "" && strings.HasPrefix(string(group)+"/", string(b.Group)+"/") {
					class = b.Class
				}
			}
		})
	}
	return class
}

func (a *agent) findProfile(name string) (config.Profile, error) {
	var known addressing.Path
	for _, p := range a.profiles.Profiles {
		if known = append(known, p.Name); p.Name.Is(addressing.Domain(name)) {
			return p, nil
		}
	}
	hint := textfile.Suggest(addressing.Domain(name), known, "add it to "+a.config.PolicyFile)
	if a.profiles.Err != nil {
		hint = fmt.Sprint("the policy file has an error: ", a.profiles.Err)
	}
	return config.Profile{}, api.Errorf(http.StatusNotFound, "there is no profile %.70q; %s", name, hint)
}

func (a *agent) bind(b binding, profile string, pid int) (err error) {
	if profile != "" {
		p, err := a.findProfile(profile)
		if err != nil {
			return err
		}
		b.Class, b.Rule = profileKey(p), p.Rule
	}
	program := b.Socket.Port == 0
	kept := slices.DeleteFunc(slices.Clone(a.bindings), func(old binding) bool { return !program && old.owner() == b.owner() })
	limit, count := map[bool]int{true: maxProgramBindings, false: maxSocketBindings}[program], 0
	for _, old := range kept {
		if old.User == b.User && (old.Socket.Port == 0) == program {
			count++
		}
	}
	if count >= limit || b.Listening && len(a.services()) >= session.MaxServices {
		return api.Errorf(http.StatusTooManyRequests, "the limits are %d programs and %d sockets for a user, and %d listeners; end one", maxProgramBindings, maxSocketBindings, session.MaxServices)
	}
	if program {
		if b.Group, err = cgroup.Enclose(pid); err != nil {
			return fmt.Errorf("putting the program in a control group: %w", err)
		}
		b.GroupID = b.Group.ID()
	}
	a.setBindings(append(kept, b))
	return nil
}

func (a *agent) setBindings(bindings []binding) {
	if len(a.bindings) == 0 {
		loop.Signal(a.bound)
	}
	a.bindings = bindings
	a.saver.Put(saveBindings(slices.Clone(bindings)))
	a.classify()
}

// sweepBindings ends those whose programs or sockets had gone at a time.
func (a *agent) sweepBindings(open sockets, at time.Time) {
	for i, b := range a.bindings {
		if _, listed := open.local[b.owner()]; listed || b.Seen.IsZero() {
			a.bindings[i].Seen = at
		}
	}
	kept := slices.DeleteFunc(slices.Clone(a.bindings), func(b binding) bool {
		if b.Group != "" {
			return b.Group.ID() != b.GroupID || b.Group.Release()
		}
		return at.Sub(b.Seen) > unseenTime
	})
	if len(kept) < len(a.bindings) {
		a.setBindings(kept)
	}
}
