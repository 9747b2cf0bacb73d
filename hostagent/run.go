package hostagent

import (
	"context"
	"log/slog"

	"github.com/nira/nira/hostagent/internal/agent"
	"github.com/nira/nira/internal/config"
)

// Run runs the agent that a file configures, until the context ends. Its
// addresses, routes and rules stay in the kernel, where connections go on using
// them until the next run takes over.
func Run(ctx context.Context, configFile string, log *slog.Logger) error {
	cfg, err := config.LoadAgent(ctx, configFile)
	if err != nil {
		return err
	}
	return agent.Run(ctx, cfg, log)
}
