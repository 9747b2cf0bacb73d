package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/lab"
	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/tipp"
)

const alice = "alice.nira.test"

// internet is a running lab.
type internet struct {
	lab.Lab
	program, name string
	upTime        time.Duration
}

// inLab runs f in a lab of a topology, or of the paper's example.
func (b *bench) inLab(ctx context.Context, topology []byte, f func(*internet) error) (err error) {
	n := &internet{program: b.program, name: fmt.Sprintf("bench%d-%d", os.Getpid(), b.labs.Add(1))}
	if n.Lab, err = lab.Named(n.name); err != nil {
		return err
	}
	defer func() { _, downErr := n.Down(); err = errors.Join(err, downErr) }()
	path := ""
	if topology != nil {
		path = filepath.Join(b.folder, n.name+".yaml")
		if err := os.WriteFile(path, topology, 0o600); err != nil {
			return err
		}
	}
	start := time.Now()
	if err := n.do(ctx, "up "+path); err != nil {
		return err
	}
	n.upTime = time.Since(start)
	return f(n)
}

// do runs a lab command.
func (n *internet) do(ctx context.Context, line string) error {
	_, err := n.command(ctx, strings.Fields(line)...)
	return err
}

// shell runs a script on a node.
func (n *internet) shell(ctx context.Context, node addressing.Domain, script string) (string, error) {
	return n.command(ctx, "exec", string(node), "--", "sh", "-ec", script)
}

func (n *internet) command(ctx context.Context, args ...string) (string, error) {
	out, err := exec.CommandContext(ctx, n.program, append([]string{"lab", "--name", n.name}, args...)...).CombinedOutput()
	if err != nil {
		err = fmt.Errorf("nira lab %s: %w: %s", strings.Join(args, " "), err, out)
	}
	return string(out), err
}

// settle heals the lab, and waits until every route works, and Bob's is via a domain.
func (n *internet) settle(ctx context.Context, via addressing.Domain) error {
	if err := n.Heal(); err != nil {
		return err
	}
	for start := time.Now(); loop.Sleep(ctx, 100*time.Millisecond) && time.Since(start) < time.Minute; {
		routes, err := n.Client("bob").Use(ctx, api.Choice{Name: alice, Via: addressing.Path{via}})
		if err == nil && routes.Routes[0].Active && !slices.ContainsFunc(routes.Routes, func(r api.Route) bool { return r.State != tipp.Up }) {
			return nil
		}
	}
	return errors.Join(errors.New("the routes did not come back"), ctx.Err())
}

func (n *internet) pid(node addressing.Domain) (int, error) {
	status, err := n.Status()
	if err != nil {
		return 0, err
	}
	return status.Nodes[position(status, node)-1].PID, nil
}
