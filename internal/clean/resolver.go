package clean

import (
	"errors"
	"io/fs"
	"net"
	"net/netip"
	"os"
	"slices"
	"syscall"

	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/resolvconf"
)

const dnsPort, agentDevice = 53, "nira0"

// resolver takes the agent out of resolv.conf. What systemd-resolved was told goes with the agent's device.
func resolver(agentFile string, devices []Item) ([]Item, error) {
	// A configuration whose keys are gone still names the addresses.
	agent, _ := config.Load(agentFile, config.DecodeAgent)
	// An agent that flags have started leaves no file, but it does leave its device.
	if agent == nil && slices.ContainsFunc(devices, func(device Item) bool { return device.Name == agentDevice }) {
		agent = config.NewAgent()
		agent.Resolver.Listen = []config.Server{{AddrPort: netip.AddrPortFrom(netip.IPv6Loopback(), dnsPort)}}
	}
	text, err := os.ReadFile(resolvconf.Path)
	if agent == nil || errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	var gone, spares []netip.Addr
	for _, s := range agent.Resolver.Listen {
		if s.Port() == dnsPort && !served(s.AddrPort) {
			gone = append(gone, s.Addr())
		}
	}
	for _, s := range agent.Resolver.Upstream {
		if s.Port() == dnsPort {
			spares = append(spares, s.Addr())
		}
	}
	restored := resolvconf.Without(string(text), gone, spares)
	if restored == string(text) {
		return nil, nil
	}
	// In place, since the file may be a link or a mount.
	return []Item{{"resolver", "in " + resolvconf.Path, func() error { return os.WriteFile(resolvconf.Path, []byte(restored), 0o644) }}}, nil
}

// served reports whether another resolver has the address now.
func served(address netip.AddrPort) bool {
	conn, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(address))
	if err == nil {
		_ = conn.Close()
	}
	return errors.Is(err, syscall.EADDRINUSE)
}
