// Package doctor checks whether a machine can do what its configurations ask, and says how
// to mend what it cannot. It changes nothing.
package doctor

import (
	"context"
	"fmt"
	"slices"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/config"
)

// State is how a check came out. Only a Problem keeps nira from working.
type State string

// The states.
const (
	OK      State = "ok"
	Skipped State = "skipped"
	Warning State = "warning"
	Problem State = "problem"
)

// Finding is the result of one check, or of a part of it.
type Finding struct {
	Check string `json:"check"`
	State State  `json:"state"`
	Text  string `json:"text"`
	// Mend is set for each warning and problem.
	Mend string `json:"mend,omitempty"`
}

// Report has at least one finding for each check.
type Report struct {
	Problems int       `json:"problems"`
	Findings []Finding `json:"findings"`
}

// Options says where to look.
type Options struct {
	// Files are configurations. Without any, those in /etc/nira are used.
	Files []string
	// Socket is that of a daemon which flags have configured, if there is one.
	Socket string
}

// exam is one run.
type exam struct {
	Options
	Report
	check string

	// Each is nil unless it is configured. A machine with no role is judged as a host.
	agent  *config.Agent
	border *config.Border
	server *config.NRLS
	// unread has the base names of the configurations that could not be read.
	unread []string
	// running has the status of each role's daemon that answers.
	running map[string]api.Status
	clients map[string]*api.Client
	// tunnels are a running border's, with its invitations.
	tunnels []api.Tunnel
	// skews are how far ahead of ours the clocks of NRLS servers are.
	skews []skew
}

// Run makes every check.
func Run(ctx context.Context, o Options) Report {
	e := &exam{Options: o, running: map[string]api.Status{}, clients: map[string]*api.Client{}}
	for _, step := range []struct {
		check string
		run   func(context.Context)
	}{
		{"configuration", e.configurations}, {"daemons", e.daemons}, {"kernel", e.kernel}, {"rights", e.rights}, {"addresses", e.addresses},
		{"firewall", e.firewall}, {"resolver", e.resolver}, {"nrls", e.nameServers}, {"clock", e.clock},
	} {
		e.check = step.check
		step.run(ctx)
	}
	return e.Report
}

// isHost is true unless the machine has only other roles.
func (e *exam) isHost() bool { return e.has("agent") || !e.has("border") && !e.has("nrls") }

// has reports whether there is any sign of a role.
func (e *exam) has(role string) bool {
	_, configured := e.configured()[role]
	return configured || e.isRunning(role) || slices.Contains(e.unread, role+".yaml")
}

func (e *exam) isRunning(role string) bool {
	_, running := e.running[role]
	return running
}

func (e *exam) note(state State, mend, format string, args ...any) {
	if e.Findings = append(e.Findings, Finding{e.check, state, fmt.Sprintf(format, args...), mend}); state == Problem {
		e.Problems++
	}
}

// otherwise gives the present check a finding, if it has none.
func (e *exam) otherwise(state State, format string, args ...any) {
	if n := len(e.Findings); n == 0 || e.Findings[n-1].Check != e.check {
		e.note(state, "", format, args...)
	}
}
