package agent

import (
	"context"
	"time"

	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/internal/overlay"
)

// rereadEvery is how soon the agent follows "nira tunnel accept" and "nira tunnel end".
const rereadEvery = time.Second

// runTunnel keeps up the link to a border across the Internet, if the host has one.
func (a *agent) runTunnel(ctx context.Context) error {
	if a.config.Tunnel == nil {
		return nil
	}
	node, reported := a.tunnels, ""
	a.api.Collect(node)
	defer node.Close()
	for {
		problem := a.followTunnel(node)
		if problem != reported && problem != "" {
			a.log.Warn("there is no tunnel to a border", "reason", problem)
		}
		if reported = problem; !loop.Sleep(ctx, rereadEvery) {
			return nil
		}
	}
}

func (a *agent) followTunnel(node *overlay.Node) (problem string) {
	agreed, err := overlay.Load(a.config.Data)
	switch {
	case err != nil: // the tunnel that there is stays
	case agreed == nil:
		problem, err = `ask a border for an invitation, and run "nira tunnel accept"`, node.Set(nil)
	default:
		if addresses := a.config.Tunnel.Addresses; len(addresses) > 0 {
			agreed.Addresses = addresses
		}
		err = node.Set([]overlay.Agreement{*agreed})
	}
	if err != nil {
		return err.Error()
	}
	return problem
}
