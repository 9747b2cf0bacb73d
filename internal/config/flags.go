package config

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/system"
	"github.com/nira/nira/internal/textfile"
)

// AgentFlags configure an agent with no border and no file. The first three fields are required.
type AgentFlags struct {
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

type flagsKey struct{}

// In returns the context in which to run that agent. It takes the flags past hostagent.Run, whose
// signature is promised, and which other programs give only a file.
func (f AgentFlags) In(ctx context.Context) context.Context {
	return context.WithValue(ctx, flagsKey{}, f)
}

// LoadAgent reads a file, unless the context has flags.
func LoadAgent(ctx context.Context, path string) (*Agent, error) {
	f, given := ctx.Value(flagsKey{}).(AgentFlags)
	if !given {
		return Load(path, DecodeAgent)
	}
	cfg, err := f.agent()
	if err != nil {
		return nil, err
	}
	cfg.KeyFile = filepath.Join(cfg.Data, "agent.pem")
	if _, err := os.Stat(cfg.KeyFile); errors.Is(err, fs.ErrNotExist) {
		if err = os.MkdirAll(cfg.Data, 0o700); err == nil {
			_, err = keys.Create(cfg.KeyFile)
		}
		if err != nil {
			return nil, system.Explain(fmt.Errorf("making the host's key: %w", err))
		}
	}
	cfg.Key, err = keys.Load(cfg.KeyFile)
	return cfg, system.Explain(err)
}

func (f AgentFlags) agent() (*Agent, error) {
	cfg := NewAgent()
	cfg.Data, cfg.Socket, cfg.Resolver.Optional = cmp.Or(f.Data, cfg.Data), cmp.Or(f.Socket, cfg.Socket), len(f.Resolver) == 0
	cfg.PolicyFile = filepath.Join(cfg.Data, cfg.PolicyFile)
	zone := cmp.Or(f.Zone, string(Name(strings.TrimSuffix(f.Name, ".")).Parent()))
	if err := cfg.Name.UnmarshalText([]byte(f.Name)); err != nil {
		return nil, err
	} else if cfg.NRLS.Zone.UnmarshalText([]byte(zone)) != nil || !cfg.Name.In(cfg.NRLS.Zone) {
		return nil, fmt.Errorf("%s is not in the zone %.70q; give the full name, as in alice.nira.test", cfg.Name, zone)
	} else if len(f.Servers) == 0 || max(len(f.Servers), len(f.Resolver)) > maxServers {
		return nil, fmt.Errorf("give from 1 to %d name servers, and up to %[1]d addresses for the resolver", maxServers)
	}
	if cfg.NRLS.Scope = cfg.NRLS.Zone; cfg.Resolver.Optional {
		f.Resolver = []string{"::1", "127.0.0.1"}
	}
	var serverErr, resolverErr, uplinkErr error
	cfg.NRLS.Servers, serverErr = textfile.ParseEach[Server](f.Servers)
	cfg.Resolver.Listen, resolverErr = textfile.ParseEach[Server](f.Resolver)
	cfg.Uplinks, uplinkErr = f.uplinks()
	tsig, err := keys.LoadTSIG(f.KeyFile)
	if err = cmp.Or(serverErr, resolverErr, uplinkErr, err); err != nil {
		return nil, err
	} else if len(tsig) != 1 {
		return nil, fmt.Errorf("%s has %d keys; keep only the one for %s", f.KeyFile, len(tsig), cfg.Name)
	}
	cfg.NRLS.KeyFile = f.KeyFile
	if cfg.NRLS.Key = tsig[0]; f.TrustAnchor != "" {
		if cfg.NRLS.Anchors, err = ReadAnchors(f.TrustAnchor, cfg.NRLS.Zone, true); err != nil {
			return nil, err
		}
	}
	if _, err := os.Stat(TunnelFile(cfg.Data)); err == nil && len(cfg.Uplinks) > 0 {
		return nil, errors.New(`this host has accepted a tunnel, and then uses no uplinks; leave out --label and --metered, or run "nira tunnel end"`)
	}
	cfg.UseAcceptedTunnel()
	return cfg, nil
}

func (f AgentFlags) uplinks() (uplinks []Uplink, err error) {
	on := func(name string) *Uplink {
		at := slices.IndexFunc(uplinks, func(u Uplink) bool { return string(u.Interface) == name })
		if at < 0 {
			at, uplinks = len(uplinks), append(uplinks, Uplink{})
			err = cmp.Or(err, uplinks[at].Interface.UnmarshalText([]byte(name)))
		}
		return &uplinks[at]
	}
	for _, text := range f.Labels {
		if name, label, _ := strings.Cut(text, "="); on(name).Label.UnmarshalText([]byte(label)) != nil {
			return nil, fmt.Errorf("the label %.70q is not valid; write it as wlan0=Phone, with letters, digits and hyphens", text)
		}
	}
	for _, name := range f.Metered {
		on(name).Metered = true
	}
	return uplinks, err
}
