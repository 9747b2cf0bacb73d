package config

import "github.com/nira/nira/internal/textfile"

// Tunnelling is a border's keys for tunnels.
type Tunnelling struct{}

// HostTunnel is a host's tunnel to its border.
type HostTunnel struct{}

func (*Border) prepareTunnels(*textfile.Document) {}

func (*Agent) prepareTunnel(*textfile.Document) {}
