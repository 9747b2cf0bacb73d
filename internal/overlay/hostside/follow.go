package hostside

import (
	"context"
	"time"

	"log/slog"

	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/internal/overlay"
)

// rereadEvery is how soon the agent follows "nira tunnel accept" and "nira tunnel end".
const rereadEvery = time.Second

// Follow keeps up an agent's link to a border across the Internet, until the context ends.
func Follow(ctx context.Context, node *overlay.Node, cfg *config.Agent, log *slog.Logger) {
	defer node.Close()
	for reported := ""; ; {
		problem := follow(node, cfg)
		if problem != reported && problem != "" {
			log.Warn("there is no tunnel to a border", "reason", problem)
		}
		if reported = problem; !loop.Sleep(ctx, rereadEvery) {
			return
		}
	}
}

func follow(node *overlay.Node, cfg *config.Agent) (problem string) {
	agreed, err := overlay.Load(cfg.Data)
	switch {
	case err != nil: // the tunnel that there is stays
	case agreed == nil:
		problem, err = `ask a border for an invitation, and run "nira tunnel accept"`, node.Set(nil)
	default:
		if addresses := cfg.Tunnel.Addresses; len(addresses) > 0 {
			agreed.Addresses = addresses
		}
		err = node.Set([]overlay.Agreement{*agreed})
	}
	if err != nil {
		return err.Error()
	}
	return problem
}
