package doctor

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/check"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/tipp"
)

// This file finds what the machine is meant to run, and what it is running.

// patience bounds each question to a daemon or a server.
const patience = 3 * time.Second

func (e *exam) configurations(ctx context.Context) {
	files := e.Files
	for _, role := range config.Roles() {
		path := "/etc/nira/" + role + ".yaml"
		if _, err := os.Lstat(path); len(e.Files) == 0 && e.Socket == "" && !errors.Is(err, fs.ErrNotExist) {
			files = append(files, path)
		}
	}
	for _, path := range files {
		result, err := check.File(ctx, path)
		if err == nil {
			err = e.load(result.Kind, path)
		}
		if err != nil {
			e.unread = append(e.unread, filepath.Base(path))
		}
		switch {
		case errors.Is(err, fs.ErrPermission):
			e.note(Problem, "run: sudo nira doctor", "%v", err)
		case err != nil:
			e.note(Problem, `correct that, until "nira check `+path+`" passes`, "%v", err)
		default:
			e.note(OK, "", "%s is %s", path, result.Summary)
		}
	}
	if len(files) == 0 && e.Socket == "" {
		e.note(Warning, "run: sudo nira init agent", "/etc/nira has none, so this machine is judged as a host")
	}
	e.otherwise(Skipped, "no file was named, so the daemon at %s is asked", e.Socket)
}

func (e *exam) load(kind, path string) (err error) {
	switch kind {
	case "agent":
		e.agent, err = config.Load(path, config.DecodeAgent)
	case "border":
		e.border, err = config.Load(path, config.DecodeBorder)
	case "nrls":
		e.server, err = config.Load(path, config.DecodeNRLS)
	}
	return err
}

// configured returns what the roles' configurations have in common.
func (e *exam) configured() map[string]config.Daemon {
	all := map[string]config.Daemon{}
	if e.agent != nil {
		all["agent"] = e.agent.Daemon
	}
	if e.border != nil {
		all["border"] = e.border.Daemon
	}
	if e.server != nil {
		all["nrls"] = e.server.Daemon
	}
	return all
}

func (e *exam) daemons(ctx context.Context) {
	if e.Socket != "" {
		if err := e.ask(ctx, e.Socket); err != nil {
			e.note(Problem, "start the daemon, or correct --socket or $"+api.SocketVariable, "nothing answers at %s", e.Socket)
		}
	}
	for _, role := range config.Roles() {
		daemon, configured := e.configured()[role]
		switch {
		case e.isRunning(role):
		case !configured && e.Socket == "" && len(e.Files) == 0:
			_ = e.ask(ctx, config.DefaultSocket(role)) // flags may have started one
		case configured && e.ask(ctx, daemon.Socket) != nil:
			e.note(Warning, "run: sudo systemctl enable --now nira-"+role, "nira %s is not running", role)
		}
	}
	for _, role := range config.Roles() {
		if e.isRunning(role) {
			e.health(ctx, role)
		}
	}
	e.otherwise(Skipped, "none is running")
}

func (e *exam) ask(ctx context.Context, socket string) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	client := api.NewClient(socket)
	status, err := client.Status(ctx)
	if err == nil {
		e.running[status.Role], e.clients[status.Role] = status, client
	}
	return err
}

func (e *exam) health(ctx context.Context, role string) {
	const mostNamed = 8
	e.note(OK, "", "nira %s is running", role)
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	status := e.running[role]
	if role == "agent" && status.Policy != nil && status.Policy.Error != "" {
		e.note(Problem, "correct "+status.Policy.File, "the agent keeps an earlier policy: %s", status.Policy.Error)
	} else if role != "agent" {
		if _, err := e.clients[role].Health(ctx); err != nil {
			e.note(Problem, "see: journalctl -u nira-"+role, "nira %s is unwell: %s", role, strings.ReplaceAll(err.Error(), "\n", "; "))
		}
	}
	if role == "border" {
		all, _ := e.clients[role].Tunnels(ctx) // without them, the rest can still be checked
		e.tunnels = all.Tunnels
	}
	down := 0
	for _, n := range status.Neighbours {
		if n.State != tipp.Down {
			continue
		} else if down++; down <= mostNamed {
			e.note(Warning, `check that link, and "nira doctor" at its far end`, "the link to %s is down: %s", n.Name, n.Reason)
		}
	}
	if down > mostNamed {
		e.note(Warning, "see: nira status", "%d more links are down", down-mostNamed)
	}
}
