package nrls

import (
	"context"
	"log/slog"
	"net/netip"
	"path/filepath"

	"github.com/miekg/dns"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/nrls/internal/server"
)

// Run runs the name server that a file configures, until the context ends. SIGHUP reloads it.
func Run(ctx context.Context, configFile string, log *slog.Logger) error {
	return server.Run(ctx, func() (*config.NRLS, error) { return config.Load(configFile, config.DecodeNRLS) }, readSegment, log)
}

// Check validates a name server's configuration, and the files that it names.
func Check(configFile string) error {
	cfg, err := config.Load(configFile, config.DecodeNRLS)
	if err != nil {
		return err
	}
	return server.Check(cfg)
}

// Server is a name server that needs no configuration file.
type Server struct {
	// Zones are master files.
	Zones []string
	// Listen is for UDP and TCP.
	Listen, QUIC []netip.AddrPort
	// Data is the folder of the database, and of the API's socket.
	Data string
	// KeyFile has TSIG keys in BIND's format. It may be empty.
	KeyFile string
	// Secondaries are told of each change, and may copy the zones.
	Secondaries []netip.AddrPort
	// Sign adds DNSSEC to the answers, with a key for each zone that is kept in Data.
	Sign bool
}

// Run is as the function Run.
func (s Server) Run(ctx context.Context, log *slog.Logger) error {
	servers := func(addresses []netip.AddrPort) (list []config.Server) {
		for _, a := range addresses {
			list = append(list, config.Server{AddrPort: a})
		}
		return list
	}
	return server.Run(ctx, func() (cfg *config.NRLS, err error) {
		cfg = &config.NRLS{Listen: servers(s.Listen), Daemon: config.Daemon{Data: s.Data, Socket: filepath.Join(s.Data, config.NRLSSocket)}}
		cfg.QUIC.Listen = servers(s.QUIC)
		for _, file := range s.Zones {
			cfg.Zones = append(cfg.Zones, config.Zone{File: file, Secondaries: servers(s.Secondaries), Sign: s.Sign})
		}
		if s.KeyFile != "" {
			cfg.KeyFile = s.KeyFile
			cfg.Keys, err = keys.LoadTSIG(s.KeyFile)
		}
		return cfg, err
	}, readSegment, log)
}

func readSegment(record dns.RR) *api.Segment {
	segments := parseHost("", []dns.RR{record}).Segments
	if len(segments) == 0 {
		return nil
	}
	s := segments[0]
	segment := &api.Segment{Address: s.Prefix.Addr(), Path: s.Path, Peer: s.Peer, Priority: int(s.Priority), Down: s.Down}
	if s.Transit != nil {
		segment.Transit = s.Transit.Domain
	}
	return segment
}
