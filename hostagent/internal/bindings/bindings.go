// Package bindings keeps the programs and sockets that have asked for a rule of their own,
// as "nira run" and the library do, and finds when each has gone.
package bindings

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/nira/nira/hostagent/internal/session"
	"github.com/nira/nira/hostagent/internal/sockets"
	"github.com/nira/nira/hostagent/internal/steering"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/cgroup"
	"github.com/nira/nira/internal/choice"
)

const (
	// Each user may have so many sockets under a rule, and so many programs.
	maxSocketBindings, maxProgramBindings = 4096, 64
	// unseenTime outlasts a listing that skips a socket, and the time between a
	// socket's binding and its first showing.
	unseenTime = 2 * time.Second
)

// Binding puts one program, or one socket, under a rule for as long as it lasts.
// Anyone may make one, since it touches only what is theirs.
type Binding struct {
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

// Owner returns its socket, as the kernel's rules know it.
func (b Binding) Owner() steering.Owner { return steering.Owner{Socket: b.Socket, User: b.User} }

// List has the oldest first.
type List []Binding

// With returns a new list, in which a binding takes the place of any for its socket. One that has no
// socket is for a process, which it moves to a control group of its own.
func (all List) With(b Binding, pid int) (_ List, err error) {
	program := b.Socket.Port == 0
	kept := slices.DeleteFunc(slices.Clone(all), func(old Binding) bool { return !program && old.Owner() == b.Owner() })
	limit, count, listeners := maxSocketBindings, 0, 0
	if program {
		limit = maxProgramBindings
	}
	for _, old := range kept {
		if old.User == b.User && (old.Socket.Port == 0) == program {
			count++
		}
	}
	for _, old := range all {
		if old.Listening {
			listeners++
		}
	}
	if count >= limit || b.Listening && listeners >= session.MaxServices {
		return nil, api.Errorf(http.StatusTooManyRequests, "the limits are %d programs and %d sockets for a user, and %d listeners; end one", maxProgramBindings, maxSocketBindings, session.MaxServices)
	}
	if program {
		if b.Group, err = cgroup.Enclose(pid); err != nil {
			return nil, fmt.Errorf("putting the program in a control group: %w", err)
		}
		b.GroupID = b.Group.ID()
	}
	return append(kept, b), nil
}

// Sweep notes the sockets that were open at a time, and returns a new list without what had gone by then.
func (all List) Sweep(open sockets.Open, at time.Time) List {
	for i, b := range all {
		if _, listed := open.Local[b.Owner()]; listed || b.Seen.IsZero() {
			all[i].Seen = at
		}
	}
	return slices.DeleteFunc(slices.Clone(all), func(b Binding) bool {
		if b.Group != "" {
			return b.Group.ID() != b.GroupID || b.Group.Release()
		}
		return at.Sub(b.Seen) > unseenTime
	})
}

// ClassOf returns the class of the programs in a control group, or "".
func (all List) ClassOf(group cgroup.Group) (class string) {
	for _, b := range all { // the last is the innermost
		if b.Group != "" && strings.HasPrefix(string(group)+"/", string(b.Group)+"/") {
			class = b.Class
		}
	}
	return class
}
