package doctor

import (
	"context"
	"net/netip"
	"os"
	"slices"

	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/resolvconf"
)

const (
	// resolvedStub is where systemd-resolved listens.
	resolvedStub = "127.0.0.53"
	dropIn       = "/etc/systemd/system/nira-agent.service.d/resolved.conf"
	dnsPort      = 53
)

func (e *exam) resolver(context.Context) {
	text, _ := os.ReadFile(resolvconf.Path) // none is the finding
	servers := resolvconf.Servers(string(text))
	if e.agent == nil {
		if len(servers) == 0 {
			e.note(Warning, "add a nameserver line to it", "%s names no server", resolvconf.Path)
		} else if e.isRunning("agent") && !servers[0].IsLoopback() { // flags may have put its resolver elsewhere
			e.note(Warning, `put "nameserver ::1" first in `+resolvconf.Path+`, or use "nira resolve NAME"`, "programs do not seem to ask the agent, so their connections cannot change routes")
		}
		e.otherwise(OK, "%s names %v", resolvconf.Path, servers)
		return
	}
	r := e.agent.Resolver
	if len(r.Listen) == 0 {
		e.note(Warning, `set resolver.listen to ["::1"]`, "the agent has none, so programs get plain addresses, whose connections cannot change routes")
		return
	} else if !e.isRunning("agent") {
		e.mayListen("resolver.listen", r.Listen)
	}
	ours := func(addr netip.Addr) bool {
		return slices.ContainsFunc(r.Listen, func(s config.Server) bool {
			return s.Port() == dnsPort && (s.Addr() == addr || s.Addr().IsUnspecified() && addr.IsLoopback())
		})
	}
	switch _, missing := os.Stat(dropIn); {
	case len(servers) > 0 && ours(servers[0]):
		if len(servers) == 1 {
			e.note(Warning, "list another server after it", "%s names only the agent, so no name resolves while that is down", resolvconf.Path)
		}
	case len(servers) > 0 && servers[0].String() == resolvedStub:
		if missing != nil {
			e.note(Problem, "copy /usr/share/nira/resolved.conf to "+dropIn+", put your zone in it, and restart nira-agent", "programs ask systemd-resolved, which does not ask the agent")
		}
	case r.Listen[0].Port() != dnsPort:
		e.note(Warning, "have your resolver forward "+string(e.agent.NRLS.Scope)+" there", "the agent is at %s, and %s cannot name a port", r.Listen[0], resolvconf.Path)
	default:
		e.note(Problem, `put "nameserver `+r.Listen[0].Addr().String()+`" first in `+resolvconf.Path+", or in whatever writes that file", "programs do not ask the agent, so their connections cannot change routes")
	}
	e.otherwise(OK, "programs ask the agent")
}
