package nrls

import (
	"context"
	"log/slog"

	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/nrls/internal/server"
	"github.com/nira/nira/nrls/internal/zone"
)

// Run runs the name server that a file configures, until the context ends.
func Run(ctx context.Context, configFile string, log *slog.Logger) error {
	cfg, zones, err := load(configFile)
	if err != nil {
		return err
	}
	return server.Run(ctx, cfg, zones, log)
}

// Check validates a name server's configuration, and the files that it names.
func Check(configFile string) error {
	_, _, err := load(configFile)
	return err
}

func load(configFile string) (*config.NRLS, []*zone.Zone, error) {
	cfg, err := config.Load(configFile, config.DecodeNRLS)
	if err != nil {
		return nil, nil, err
	}
	zones := make([]*zone.Zone, len(cfg.Zones))
	for i, z := range cfg.Zones {
		if zones[i], err = zone.Load(string(z.Name), z.File); err != nil {
			return nil, nil, err
		}
	}
	return cfg, zones, nil
}
