package hostagent

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/nira/nira/hostagent/internal/agent"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/kernel"
	"github.com/nira/nira/internal/keys"
)

// Host is an agent with no border and no configuration file. The first three fields are required.
type Host struct {
	Name string
	// Servers are the addresses of name servers, which take updates signed by the TSIG key in KeyFile.
	Servers []string
	KeyFile string

	// Zone is the name's parent, unless it is given.
	Zone string
	// TrustAnchor is a file with the zone's DS or DNSKEY record, by which names are validated.
	TrustAnchor string
	// Data is the folder of its state, of its own key, which it makes, and of policy.yaml.
	Data, Socket string
	// Resolver is where programs can ask. The default is port 53 of loopback, if that is free.
	Resolver []string
	// Labels name uplinks, each as INTERFACE=NAME. Metered has the interfaces to keep for failures.
	Labels, Metered []string
}

// Run is as the function Run.
func (h Host) Run(ctx context.Context, log *slog.Logger) error {
	cfg, err := h.config()
	if err != nil {
		return err
	}
	cfg.KeyFile = filepath.Join(cfg.Data, "agent.pem")
	if _, err := os.Stat(cfg.KeyFile); errors.Is(err, fs.ErrNotExist) {
		if err = os.MkdirAll(cfg.Data, 0o700); err == nil {
			_, err = keys.Create(cfg.KeyFile)
		}
		if err != nil {
			return kernel.Explain(fmt.Errorf("making the host's key: %w", err))
		}
	}
	if cfg.Key, err = keys.Load(cfg.KeyFile); err != nil {
		return kernel.Explain(err)
	}
	return agent.Run(ctx, cfg, log)
}

func (h Host) config() (*config.Agent, error) {
	const most = 8
	cfg := config.NewAgent()
	cfg.Data, cfg.Socket, cfg.Resolver.Optional = cmp.Or(h.Data, cfg.Data), cmp.Or(h.Socket, cfg.Socket), len(h.Resolver) == 0
	cfg.PolicyFile = filepath.Join(cfg.Data, cfg.PolicyFile)
	_, parent, _ := strings.Cut(strings.TrimSuffix(h.Name, "."), ".")
	if err := cfg.Name.UnmarshalText([]byte(h.Name)); err != nil {
		return nil, err
	} else if cfg.NRLS.Zone.UnmarshalText([]byte(cmp.Or(h.Zone, parent))) != nil || !cfg.Name.In(cfg.NRLS.Zone) {
		return nil, fmt.Errorf("%s is not in the zone %.70q; give the full name, as in alice.nira.test", cfg.Name, cmp.Or(h.Zone, parent))
	} else if len(h.Servers) == 0 || max(len(h.Servers), len(h.Resolver)) > most {
		return nil, fmt.Errorf("give from 1 to %d name servers, and up to %[1]d addresses for the resolver", most)
	}
	if cfg.NRLS.Scope = cfg.NRLS.Zone; cfg.Resolver.Optional {
		h.Resolver = []string{"::1", "127.0.0.1"}
	}
	var serverErr, resolverErr, uplinkErr error
	cfg.NRLS.Servers, serverErr = parseServers(h.Servers)
	cfg.Resolver.Listen, resolverErr = parseServers(h.Resolver)
	cfg.Uplinks, uplinkErr = h.uplinks()
	tsig, err := keys.LoadTSIG(h.KeyFile)
	if err = cmp.Or(serverErr, resolverErr, uplinkErr, err); err != nil {
		return nil, err
	} else if len(tsig) != 1 {
		return nil, fmt.Errorf("%s has %d keys; keep only the one for %s", h.KeyFile, len(tsig), cfg.Name)
	}
	cfg.NRLS.KeyFile = h.KeyFile
	if cfg.NRLS.Key = tsig[0]; h.TrustAnchor != "" {
		if cfg.NRLS.Anchors, err = config.ReadAnchors(h.TrustAnchor, cfg.NRLS.Zone, true); err != nil {
			return nil, err
		}
	}
	if _, err := os.Stat(config.TunnelFile(cfg.Data)); err == nil && len(cfg.Uplinks) > 0 {
		return nil, errors.New(`this host has accepted a tunnel, and then uses no uplinks; leave out --label and --metered, or run "nira tunnel end"`)
	}
	cfg.UseAcceptedTunnel()
	return cfg, nil
}

func parseServers(texts []string) (servers []config.Server, err error) {
	servers = make([]config.Server, len(texts))
	for i, text := range texts {
		err = cmp.Or(err, servers[i].UnmarshalText([]byte(text)))
	}
	return servers, err
}

func (h Host) uplinks() (uplinks []config.Uplink, err error) {
	on := func(name string) *config.Uplink {
		at := slices.IndexFunc(uplinks, func(u config.Uplink) bool { return string(u.Interface) == name })
		if at < 0 {
			at, uplinks = len(uplinks), append(uplinks, config.Uplink{})
			err = cmp.Or(err, uplinks[at].Interface.UnmarshalText([]byte(name)))
		}
		return &uplinks[at]
	}
	for _, text := range h.Labels {
		if name, label, _ := strings.Cut(text, "="); on(name).Label.UnmarshalText([]byte(label)) != nil {
			return nil, fmt.Errorf("the label %.70q is not valid; write it as wlan0=Phone, with letters, digits and hyphens", text)
		}
	}
	for _, name := range h.Metered {
		on(name).Metered = true
	}
	return uplinks, err
}
