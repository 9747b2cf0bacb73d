package lab

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/lab/namespace"
)

// spawn starts this program inside a node, to outlive the caller.
func (l Lab) spawn(name addressing.Domain, args []string, inherited []*os.File) (pid int, err error) {
	program, err := os.Executable()
	if err != nil {
		return 0, err
	}
	return l.spawnProgram(program, name, args, inherited)
}

func (l Lab) spawnProgram(program string, name addressing.Domain, args []string, inherited []*os.File) (pid int, err error) {
	log, err := os.OpenFile(l.Path(name, logFile), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
	if err != nil {
		return 0, err
	}
	defer log.Close()
	command := exec.Command(program, args...)
	command.Dir, command.Stdout, command.Stderr, command.ExtraFiles = "/", log, log, inherited
	command.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	command.Env = append(os.Environ(), "NOTIFY_SOCKET=") // the daemon is no service of systemd's
	if err := l.Namespace(name).Run(command.Start); err != nil {
		return 0, err
	}
	go func() { _ = command.Wait() }() // leaves no zombie under a caller that lives on
	return command.Process.Pid, nil
}

func (l Lab) startDaemon(n *node) (err error) {
	role := map[string]string{api.KindDomain: "border", api.KindHost: "agent", api.KindNRLS: "nrls"}[n.Kind]
	args := []string{role, "--config", l.Path(n.Name, configFile)}
	if n.Lie != nil {
		args = []string{"lab", "liar", "--name", l.name, string(n.Name)}
	}
	n.PID, err = l.spawn(n.Name, args, nil)
	return err
}

func (l Lab) running(n *node) bool { return l.Namespace(n.Name).Holds(n.PID) }

// checkAlive returns the last words of a daemon that has ended.
func (l Lab) checkAlive(n *node) error {
	if l.running(n) {
		return nil
	}
	log, _ := os.ReadFile(l.Path(n.Name, logFile))
	lines := strings.Split(strings.TrimSpace(string(log)), "\n")
	return fmt.Errorf("the daemon of %s has ended: %s", n.Name, lines[len(lines)-1])
}

// Client returns a client of a node's daemon.
func (l Lab) Client(node addressing.Domain) *api.Client { return api.NewClient(l.Socket(node)) }

// Kill sends SIGKILL to a node's daemon, or to those of all a domain's routers.
func (l Lab) Kill(name addressing.Domain) error {
	return l.change(func(p *plan) error {
		nodes, err := p.nodes(name)
		for _, n := range nodes {
			if l.running(n) {
				err, n.PID = errors.Join(err, namespace.Kill(n.PID)), 0
			}
		}
		return err
	})
}

// Start starts a node's daemon on its stored state, unless it is running, and
// returns once it answers.
func (l Lab) Start(ctx context.Context, name addressing.Domain) error {
	var nodes []*node
	err := l.change(func(p *plan) (err error) {
		nodes, err = p.nodes(name)
		for i := 0; err == nil && i < len(nodes); i++ {
			if !l.running(nodes[i]) {
				err = l.startDaemon(nodes[i])
			}
		}
		return err
	})
	for i := 0; err == nil && i < len(nodes); i++ {
		err = l.awaitDaemon(ctx, nodes[i])
	}
	return err
}

func (l Lab) awaitDaemon(ctx context.Context, n *node) error {
	return l.await(ctx, []*node{n}, func(ctx context.Context) error {
		_, err := l.Client(n.Name).Status(ctx)
		return err
	})
}
