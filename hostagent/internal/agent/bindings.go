package agent

import (
	"fmt"
	"maps"
	"net/http"
	"slices"
	"time"

	"github.com/gin-gonic/gin"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/hostagent/internal/bindings"
	"github.com/nira/nira/hostagent/internal/session"
	"github.com/nira/nira/hostagent/internal/sockets"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/cgroup"
	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/exposure"
	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/internal/textfile"
)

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
	b := bindings.Binding{Class: ruleKey(asked.Rule), Rule: asked.Rule, User: caller.Uid, Listening: asked.Listen, Seen: time.Now()}
	if b.Socket = (session.Socket{Protocol: exposure.Protocols()[asked.Protocol], Port: asked.Port}); (b.Socket.Protocol == 0) != (asked.Port == 0) || asked.Listen && asked.Port == 0 {
		return nil, api.Errorf(http.StatusBadRequest, `a socket needs a port, and the protocol "tcp" or "udp"`)
	}
	// The rule covers the whole port, so the port must be wholly the caller's.
	if asked.Listen {
		open, _ := sockets.List() // what is missing is refused
		if wildcard, exists := open.Local[b.Owner()]; !exists || !wildcard && b.User != 0 {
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
		_ = a.loop.Call(func() { class = a.bindings.ClassOf(group) })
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

func (a *agent) bind(b bindings.Binding, profile string, pid int) error {
	if profile != "" {
		p, err := a.findProfile(profile)
		if err != nil {
			return err
		}
		b.Class, b.Rule = profileKey(p), p.Rule
	}
	next, err := a.bindings.With(b, pid)
	if err == nil {
		a.setBindings(next)
	}
	return err
}

func (a *agent) setBindings(next bindings.List) {
	if len(a.bindings) == 0 {
		loop.Signal(a.bound)
	}
	a.bindings = next
	a.saver.Put(saveBindings(slices.Clone(next)))
	a.classify()
}

func (a *agent) sweepBindings(open sockets.Open, at time.Time) {
	if kept := a.bindings.Sweep(open, at); len(kept) < len(a.bindings) {
		a.setBindings(kept)
	}
}
