// Package bgp is a Core domain's BGP, run by an embedded GoBGP. It announces
// the domain's one prefix, and learns the routing table.
package bgp

import (
	"context"
	"fmt"
	"log/slog"
	"maps"
	"net/netip"
	"sync"
	"time"

	gobgp "github.com/osrg/gobgp/v4/api"
	"github.com/osrg/gobgp/v4/pkg/apiutil"
	"github.com/osrg/gobgp/v4/pkg/config/oc"
	packet "github.com/osrg/gobgp/v4/pkg/packet/bgp"
	"github.com/osrg/gobgp/v4/pkg/server"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/loop"
)

// Speaker is safe for concurrent use.
type Speaker struct {
	core    config.Core
	log     *slog.Logger
	server  *server.BgpServer
	names   map[uint32]addressing.Domain // by AS
	changed chan struct{}
	rewired chan struct{}

	mu          sync.Mutex
	routes      map[netip.Prefix]addressing.Domain
	withdrawn   map[netip.Prefix]addressing.Domain // since the neighbour's session began
	established map[addressing.Domain]bool
	carrier     map[addressing.Domain]bool
}

// New returns a speaker that Run starts.
func New(core config.Core, log *slog.Logger) *Speaker {
	s := &Speaker{
		core: core, log: log, names: map[uint32]addressing.Domain{}, changed: make(chan struct{}, 1), rewired: make(chan struct{}, 1),
		routes: map[netip.Prefix]addressing.Domain{}, withdrawn: map[netip.Prefix]addressing.Domain{},
		established: map[addressing.Domain]bool{}, carrier: map[addressing.Domain]bool{},
	}
	for _, n := range core.Neighbours {
		s.names[uint32(n.AS)] = n.Name
	}
	return s
}

// Changed signals news in Routes or Established.
func (s *Speaker) Changed() <-chan struct{} { return s.changed }

// Routes returns the neighbour that leads to each prefix. A route that was lost
// with its session is still listed, so that an error can name the link.
func (s *Speaker) Routes() map[netip.Prefix]addressing.Domain {
	s.mu.Lock()
	defer s.mu.Unlock()
	routes := maps.Clone(s.withdrawn)
	maps.DeleteFunc(routes, func(_ netip.Prefix, name addressing.Domain) bool { return s.established[name] && s.carrier[name] })
	maps.Copy(routes, s.routes)
	return routes
}

// Established reports whether there is a session with a neighbour.
func (s *Speaker) Established(name addressing.Domain) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.established[name] && s.carrier[name]
}

// SetCarrier ends a session at once when its link fails, and starts one when
// the link returns.
func (s *Speaker) SetCarrier(name addressing.Domain, up bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.carrier[name] = up
	loop.Signal(s.rewired)
}

// Run speaks BGP until the context ends.
func (s *Speaker) Run(ctx context.Context) error {
	s.server = server.NewBgpServer(server.LoggerOption(slog.New(warnings{s.log.Handler()}), new(slog.LevelVar)))
	go s.server.Serve()
	defer s.server.Stop()
	if err := s.start(ctx); err != nil {
		return fmt.Errorf("starting BGP: %w", err)
	}
	added := map[addressing.Domain]bool{}
	for {
		s.mu.Lock()
		carrier := maps.Clone(s.carrier)
		s.mu.Unlock()
		for _, n := range s.core.Neighbours {
			if up := carrier[n.Name]; up != added[n.Name] {
				if err := s.setPeer(ctx, n, up); err != nil {
					s.log.Error("changing a BGP peer", "neighbour", n.Name, "error", err)
				} else {
					added[n.Name] = up
				}
			}
		}
		select {
		case <-s.rewired:
		case <-ctx.Done():
			return nil
		}
	}
}

func (s *Speaker) start(ctx context.Context) error {
	// An identifier need only differ from a neighbour's, and our AS does.
	as := uint32(s.core.AS)
	id := netip.AddrFrom4([4]byte{byte(as >> 24), byte(as >> 16), byte(as >> 8), byte(as)})
	// Each family's empty table takes memory, and there are many.
	families := []uint32{uint32(oc.AfiSafiTypeToIntMap[oc.AFI_SAFI_TYPE_IPV6_UNICAST])}
	global := &gobgp.Global{Asn: as, RouterId: id.String(), ListenAddresses: []string{"::"}, Families: families}
	if err := s.server.StartBgp(ctx, &gobgp.StartBgpRequest{Global: global}); err != nil {
		return err
	}
	if err := s.setPolicy(ctx); err != nil {
		return err
	}
	callbacks := server.WatchEventMessageCallbacks{OnBestPath: s.onBestPaths, OnPeerUpdate: s.onPeer}
	if err := s.server.WatchEvent(ctx, callbacks, server.WatchBestPath(true), server.WatchPeer()); err != nil {
		return err
	}
	prefix, err := packet.NewIPAddrPrefix(s.core.Prefix)
	if err != nil {
		return err
	}
	reach, err := packet.NewPathAttributeMpReachNLRI(packet.RF_IPv6_UC, []packet.PathNLRI{{NLRI: prefix}}, netip.IPv6Unspecified())
	if err != nil {
		return err
	}
	attributes := []packet.PathAttributeInterface{packet.NewPathAttributeOrigin(packet.BGP_ORIGIN_ATTR_TYPE_IGP), reach}
	_, err = s.server.AddPath(apiutil.AddPathRequest{Paths: []*apiutil.Path{{Family: packet.RF_IPv6_UC, Nlri: prefix, Attrs: attributes}}})
	return err
}

// maxPrefixes is what one neighbour may announce. Each Core domain has one.
const maxPrefixes = 10000

func (s *Speaker) setPeer(ctx context.Context, n config.CoreNeighbour, present bool) error {
	address := n.Address.WithZone(string(n.Interface)).String()
	if !present {
		return s.server.DeletePeer(ctx, &gobgp.DeletePeerRequest{Address: address})
	}
	family := &gobgp.Family{Afi: gobgp.Family_AFI_IP6, Safi: gobgp.Family_SAFI_UNICAST}
	return s.server.AddPeer(ctx, &gobgp.AddPeerRequest{Peer: &gobgp.Peer{
		Conf:   &gobgp.PeerConf{NeighborAddress: address, PeerAsn: uint32(n.AS), Description: string(n.Name)},
		Timers: &gobgp.Timers{Config: &gobgp.TimersConfig{ConnectRetry: 2, HoldTime: 9, KeepaliveInterval: 3}},
		AfiSafis: []*gobgp.AfiSafi{{
			Config:       &gobgp.AfiSafiConfig{Family: family, Enabled: true},
			PrefixLimits: &gobgp.PrefixLimit{Family: family, MaxPrefixes: maxPrefixes},
		}},
	}})
}

func (s *Speaker) onBestPaths(paths []*apiutil.Path, _ time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, path := range paths {
		if nlri, ok := path.Nlri.(*packet.IPAddrPrefix); ok {
			if name, learned := s.names[path.PeerASN]; learned && !path.Withdrawal {
				s.routes[nlri.Prefix] = name
			} else if old, had := s.routes[nlri.Prefix]; had {
				if delete(s.routes, nlri.Prefix); len(s.withdrawn) < maxPrefixes {
					s.withdrawn[nlri.Prefix] = old
				}
			}
		}
	}
	loop.Signal(s.changed)
}

func (s *Speaker) onPeer(event *apiutil.WatchEventMessage_PeerEvent, _ time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if name, ok := s.names[event.Peer.Conf.PeerASN]; ok {
		s.established[name] = event.Peer.State.SessionState == packet.BGP_FSM_ESTABLISHED
		maps.DeleteFunc(s.withdrawn, func(_ netip.Prefix, from addressing.Domain) bool { return from == name && s.established[name] })
		loop.Signal(s.changed)
	}
}

// warnings drops GoBGP's running commentary. The border logs sessions itself.
type warnings struct{ slog.Handler }

func (warnings) Enabled(_ context.Context, level slog.Level) bool { return level >= slog.LevelWarn }

func (w warnings) WithAttrs(attrs []slog.Attr) slog.Handler {
	return warnings{w.Handler.WithAttrs(attrs)}
}
