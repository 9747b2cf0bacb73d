// Package hostside accepts, shows and ends a host's tunnel. It works on the agent's files,
// so the agent need not be running; one that is using the tunnel follows them.
package hostside

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/overlay"
	"github.com/nira/nira/internal/system"
)

// DefaultConfig is where the agent's unit has its configuration.
const DefaultConfig = "/etc/nira/agent.yaml"

// Host names the agent's configuration, or the data folder of one that has none. Both may be empty.
type Host struct{ Config, Data string }

// Exists reports whether this machine has an agent's configuration, or a host's tunnel, in the usual place.
func Exists() bool { return exists(DefaultConfig) || exists(config.TunnelFile(config.NewAgent().Data)) }

func exists(path string) bool {
	_, err := os.Stat(path)
	return !errors.Is(err, fs.ErrNotExist)
}

// load returns the agent's configuration, which without a file has no key yet, and its tunnel, if any.
func (h Host) load() (cfg *config.Agent, agreed *overlay.Agreement, err error) {
	switch cfg = config.NewAgent(); {
	case h.Config != "" && h.Data != "":
		err = errors.New("the configuration names the data folder; give --config or --data, not both")
	case h.Config != "" || h.Data == "" && exists(DefaultConfig):
		cfg, err = config.Load(cmp.Or(h.Config, DefaultConfig), config.DecodeAgent)
	default:
		cfg.Data = cmp.Or(h.Data, cfg.Data)
		cfg.KeyFile = filepath.Join(cfg.Data, "agent.pem")
	}
	if err == nil {
		agreed, err = overlay.Load(cfg.Data)
	}
	return cfg, agreed, system.Explain(err)
}

// Accept spends an invitation, and stores the tunnel. Any addresses replace the invitation's.
func (h Host) Accept(ctx context.Context, i overlay.Invitation, addresses []config.Endpoint) (api.Tunnel, error) {
	cfg, old, err := h.load()
	switch {
	case err != nil:
	case old != nil:
		err = fmt.Errorf(`this host has a tunnel to %s, and can have one border; first run "nira tunnel end %[1]s"`, old.Name)
	case cfg.Tunnel == nil && (cfg.Interface != "" || len(cfg.Uplinks) > 0):
		err = errors.New("a host with a tunnel uses nothing else; take interface and uplinks out of the agent's configuration")
	default:
		err = i.Redirect(addresses)
	}
	if err != nil {
		return api.Tunnel{}, err
	}
	agreed, err := overlay.Save(cfg.Data, func() (a overlay.Agreement, err error) {
		if !exists(cfg.KeyFile) {
			if _, err := keys.Create(cfg.KeyFile); err != nil {
				return a, err
			}
		}
		key, err := keys.Load(cfg.KeyFile)
		if err != nil {
			return a, err
		}
		return i.Agreement(config.TunnelInterface), overlay.Redeem(ctx, key, i)
	})
	return describe(agreed), err
}

// List returns the tunnel, if there is one.
func (h Host) List() (api.Tunnels, error) {
	_, agreed, err := h.load()
	if agreed == nil {
		return api.Tunnels{Tunnels: []api.Tunnel{}}, err
	}
	return api.Tunnels{Tunnels: []api.Tunnel{describe(*agreed)}}, nil
}

// End forgets the tunnel.
func (h Host) End(name string) (api.Tunnel, error) {
	cfg, agreed, err := h.load()
	if err != nil {
		return api.Tunnel{}, err
	} else if agreed == nil || !agreed.Name.Is(addressing.Domain(name)) {
		return api.Tunnel{}, fmt.Errorf(`this host has no tunnel to %.70q; see "nira tunnel list"`, name)
	}
	return api.Tunnel{Name: agreed.Name, Relationship: agreed.Relationship, State: "ended"}, system.Explain(os.Remove(config.TunnelFile(cfg.Data)))
}

func describe(a overlay.Agreement) api.Tunnel {
	t := api.Tunnel{Name: a.Name, Relationship: a.Relationship, State: "down", Interface: a.Interface, Addresses: a.Addresses, LossLimit: a.LossLimit}
	if device, err := net.InterfaceByName(string(a.Interface)); err != nil {
		t.Reason = "no agent is using it; start the agent, or restart it"
	} else if device.Flags&net.FlagRunning == 0 {
		t.Reason = "the agent is dialling; its log says what has failed"
		if a.LossLimit > 0 {
			t.Reason = `the agent is dialling, or the path loses too much; see "nira status"`
		}
	} else {
		t.State = "up"
	}
	return t
}
