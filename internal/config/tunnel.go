package config

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/nira/nira/internal/textfile"
)

const (
	// TunnelPort is where a border takes tunnels, unless configured.
	TunnelPort = 6474
	// TunnelInterface is a host's end of the tunnel to its border.
	TunnelInterface Interface = "nira-tunnel"
	// MaxEndpoints is how many addresses one end of a tunnel may be dialled at.
	MaxEndpoints = 8
)

// Endpoint is an IP address or a DNS name, with or without a port.
type Endpoint string

// UnmarshalText implements encoding.TextUnmarshaler.
func (e *Endpoint) UnmarshalText(text []byte) error {
	*e = Endpoint(text)
	host, port, err := net.SplitHostPort(string(e.WithPort(TunnelPort)))
	number, portErr := strconv.ParseUint(port, 10, 16)
	addr, addrErr := netip.ParseAddr(host)
	_, nameErr := ParseName(host)
	named := addrErr != nil && nameErr == nil && strings.Trim(host, "0123456789.") != ""
	if err != nil || portErr != nil || number == 0 || !named && (!addr.IsGlobalUnicast() && !addr.IsLoopback() || addr.Zone() != "") {
		return fmt.Errorf(`%.70q cannot be dialled; use an address or a name, with or without a port, such as 192.0.2.1, "[2001:db8::1]:443" or hub.example.org`, text)
	}
	return nil
}

// WithPort adds a port, unless there is one.
func (e Endpoint) WithPort(port int) Endpoint {
	if _, _, err := net.SplitHostPort(string(e)); err == nil {
		return e
	}
	return Endpoint(net.JoinHostPort(strings.TrimSuffix(strings.TrimPrefix(string(e), "["), "]"), strconv.Itoa(port)))
}

// Tunnelling is a border's keys for tunnels. The tunnels themselves are in its database.
type Tunnelling struct {
	Tunnels BorderTunnels `yaml:"tunnels,omitempty"`
}

// BorderTunnels says where a border is dialled.
type BorderTunnels struct {
	Port int `yaml:"port,omitempty" range:"1 65535"`
	// Addresses go in invitations. Without them, the machine's own do.
	Addresses []Endpoint `yaml:"addresses,omitempty"`
}

// HostTunnel is a host's tunnel to its border.
type HostTunnel struct {
	// Addresses replace those of the invitation.
	Addresses []Endpoint `yaml:"addresses,omitempty"`
}

// TunnelFile returns where a host with a data folder keeps the tunnel that it has accepted.
func TunnelFile(data string) string { return filepath.Join(data, "tunnel.json") }

func (b *Border) prepareTunnels(doc *textfile.Document) {
	if b.Tunnels.Port == 0 {
		b.Tunnels.Port = TunnelPort
	}
	atMost(doc, &b.Tunnels.Addresses, "addresses", MaxEndpoints)
}

// UseAcceptedTunnel has a host that names no interface and no uplinks use the tunnel in its data folder, if there is one.
func (a *Agent) UseAcceptedTunnel() {
	if _, err := os.Stat(TunnelFile(a.Data)); err == nil && a.Interface == "" && len(a.Uplinks) == 0 {
		a.Tunnel, a.Interface = &HostTunnel{}, TunnelInterface
	}
}

func (a *Agent) prepareTunnel(doc *textfile.Document) {
	if a.Tunnel == nil {
		a.UseAcceptedTunnel()
		return
	} else if a.Interface != "" {
		doc.Failf(&a.Interface, "there are both an interface and a tunnel, and a host has one border; keep one")
	}
	a.Interface = TunnelInterface
	atMost(doc, &a.Tunnel.Addresses, "addresses", MaxEndpoints)
}
