package core

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net/netip"
	"reflect"
	"slices"
	"time"

	gobgp "github.com/osrg/gobgp/v4/api"
	"github.com/osrg/gobgp/v4/pkg/apiutil"
	"github.com/osrg/gobgp/v4/pkg/config/oc"
	packet "github.com/osrg/gobgp/v4/pkg/packet/bgp"
	"github.com/osrg/gobgp/v4/pkg/server"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/config"
)

const (
	// maxLost routes are remembered.
	maxLost = 10000
	// penalty is how long a neighbour that has announced too much must wait.
	penalty = time.Minute
	// deferral is how long, in seconds, a restarted speaker waits for every neighbour's routes.
	deferral = 10
)

// ErrLeaving ends a speaker whose neighbours are not to wait for its return.
var ErrLeaving = errors.New("the domain's place in the Core has changed")

// peer is all that decides one session. A change to it starts the session anew.
type peer struct {
	config.Link
	name  addressing.Domain
	as    int64
	limit int
	bfd   time.Duration
}

func (p peer) address() string { return p.Address.WithZone(string(p.Interface)).String() }

// speaker belongs to the goroutine of Run, but for its callbacks, which use only the Source.
type speaker struct {
	*Source
	server *server.BgpServer
	peers  map[peer]bool
	policy *gobgp.SetPoliciesRequest
}

func (s *Source) speakBGP(ctx context.Context) error {
	b := &speaker{Source: s, peers: map[peer]bool{}}
	b.server = server.NewBgpServer(server.LoggerOption(slog.New(warnings{s.log.Handler()}), new(slog.LevelVar)))
	go b.server.Serve()
	defer func() {
		graceful := !errors.Is(context.Cause(ctx), ErrLeaving)
		_ = b.server.StopBgp(context.Background(), &gobgp.StopBgpRequest{AllowGracefulRestart: graceful}) // it may not have started
	}()
	plan := s.current()
	if err := b.start(ctx, plan); err != nil && ctx.Err() == nil {
		return fmt.Errorf("starting BGP: %w", err)
	}
	for restarting := plan.Restarting; ; restarting = false {
		if err := b.follow(ctx, restarting); err != nil && ctx.Err() == nil {
			s.log.Error("changing BGP's sessions", "error", err)
		}
		select {
		case <-s.wake:
		case <-ctx.Done():
			return nil
		}
	}
}

func (b *speaker) start(ctx context.Context, plan Plan) error {
	// An identifier need only differ from a neighbour's, and our AS does.
	as := uint32(plan.AS)
	id := netip.AddrFrom4([4]byte{byte(as >> 24), byte(as >> 16), byte(as >> 8), byte(as)})
	// Each family's empty table takes memory, and there are many.
	families := []uint32{uint32(oc.AfiSafiTypeToIntMap[oc.AFI_SAFI_TYPE_IPV6_UNICAST])}
	global := &gobgp.Global{Asn: as, RouterId: id.String(), ListenAddresses: []string{"::"}, Families: families}
	if err := b.server.StartBgp(ctx, &gobgp.StartBgpRequest{Global: global}); err != nil {
		return err
	} else if err := b.setPolicy(ctx, plan); err != nil {
		return err
	}
	callbacks := server.WatchEventMessageCallbacks{OnBestPath: b.onBestPaths, OnPeerUpdate: b.onPeer, OnPathEor: b.onEnd}
	if err := b.server.WatchEvent(ctx, callbacks, server.WatchBestPath(true), server.WatchPeer(), server.WatchEor(false)); err != nil {
		return err
	}
	prefix, err := packet.NewIPAddrPrefix(plan.Prefix)
	if err != nil {
		return err
	}
	reach, err := packet.NewPathAttributeMpReachNLRI(packet.RF_IPv6_UC, []packet.PathNLRI{{NLRI: prefix}}, netip.IPv6Unspecified())
	if err != nil {
		return err
	}
	attributes := []packet.PathAttributeInterface{packet.NewPathAttributeOrigin(packet.BGP_ORIGIN_ATTR_TYPE_IGP), reach}
	_, err = b.server.AddPath(apiutil.AddPathRequest{Paths: []*apiutil.Path{{Family: packet.RF_IPv6_UC, Nlri: prefix, Attrs: attributes}}})
	return err
}

// follow ends a session at once when its link fails, and starts one when the link returns.
func (b *speaker) follow(ctx context.Context, restarting bool) error {
	b.mu.Lock()
	plan, resets := b.plan, b.resets
	b.resets = map[addressing.Domain]bool{}
	b.mu.Unlock()
	wanted := map[peer]bool{}
	for _, n := range plan.Neighbours {
		for _, l := range n.Links() {
			if plan.Carrier[l.Interface] {
				wanted[peer{l, n.Name.Fold(), n.AS, n.PrefixLimit(), n.BFD}] = true
			}
		}
	}
	var err error
	for p := range b.peers {
		if !wanted[p] || resets[p.name] {
			delete(b.peers, p)
			b.update(func(s *State) { delete(s.Sessions, p.Interface) })
			err = errors.Join(err, b.server.DeletePeer(ctx, &gobgp.DeletePeerRequest{Address: p.address()}))
		}
	}
	err = errors.Join(err, b.setPolicy(ctx, plan))
	for p := range wanted {
		if !b.peers[p] {
			failure := b.server.AddPeer(ctx, &gobgp.AddPeerRequest{Peer: p.settings(plan.RestartTime, restarting)})
			if err = errors.Join(err, failure); failure == nil {
				b.peers[p] = true
			}
		}
	}
	return err
}

func (p peer) settings(restartTime uint32, restarting bool) *gobgp.Peer {
	family, graceful, interval := &gobgp.Family{Afi: gobgp.Family_AFI_IP6, Safi: gobgp.Family_SAFI_UNICAST}, restartTime > 0, uint32(p.bfd.Microseconds())
	return &gobgp.Peer{
		Conf:            &gobgp.PeerConf{NeighborAddress: p.address(), PeerAsn: uint32(p.as), Description: string(p.name)},
		Timers:          &gobgp.Timers{Config: &gobgp.TimersConfig{ConnectRetry: 2, HoldTime: 9, KeepaliveInterval: 3, IdleHoldTimeAfterReset: 1}},
		GracefulRestart: &gobgp.GracefulRestart{Enabled: graceful, RestartTime: restartTime, DeferralTime: deferral, LocalRestarting: graceful && restarting},
		Bfd:             &gobgp.BfdPeerConfig{Enabled: p.bfd > 0, DesiredMinimumTxInterval: interval, RequiredMinimumReceive: interval, DetectionMultiplier: 3},
		AfiSafis: []*gobgp.AfiSafi{{
			Config:            &gobgp.AfiSafiConfig{Family: family, Enabled: true},
			PrefixLimits:      &gobgp.PrefixLimit{Family: family, MaxPrefixes: uint32(p.limit)},
			MpGracefulRestart: &gobgp.MpGracefulRestart{Config: &gobgp.MpGracefulRestartConfig{Enabled: graceful}},
		}},
	}
}

func (b *speaker) setPolicy(ctx context.Context, plan Plan) error {
	first, policy := b.policy == nil, policyOf(plan)
	if reflect.DeepEqual(policy, b.policy) {
		return nil
	} else if err := b.server.SetPolicies(ctx, policyOf(plan)); err != nil {
		return err
	}
	if b.policy = policy; !first {
		return b.server.ResetPeer(ctx, &gobgp.ResetPeerRequest{Soft: true, Direction: gobgp.ResetPeerRequest_DIRECTION_BOTH})
	}
	return assign(ctx, b.server)
}

// nameOf needs the lock.
func (s *Source) nameOf(as uint32) (addressing.Domain, bool) {
	i := slices.IndexFunc(s.plan.Neighbours, func(n config.CoreNeighbour) bool { return uint32(n.AS) == as })
	if i < 0 {
		return "", false
	}
	return s.plan.Neighbours[i].Name, true
}

func (s *Source) onBestPaths(paths []*apiutil.Path, _ time.Time) {
	s.update(func(state *State) {
		for _, path := range paths {
			nlri, ok := path.Nlri.(*packet.IPAddrPrefix)
			if !ok {
				continue
			}
			name, learned := s.nameOf(path.PeerASN)
			switch old, had := state.Routes[nlri.Prefix]; {
			case learned && !path.Withdrawal:
				state.Routes[nlri.Prefix] = Route{Neighbour: name}
			case had && len(state.Routes) < maxLost:
				state.Routes[nlri.Prefix] = Route{old.Neighbour, true}
			default:
				delete(state.Routes, nlri.Prefix)
			}
		}
	})
}

func (s *Source) onPeer(event *apiutil.WatchEventMessage_PeerEvent, _ time.Time) {
	s.update(func(state *State) {
		name, _ := s.nameOf(event.Peer.Conf.PeerASN)
		session := Session{Established: event.Peer.State.SessionState == packet.BGP_FSM_ESTABLISHED}
		link := config.Interface(event.Peer.State.NeighborAddress.Zone())
		if event.Peer.State.AdminState == gobgp.PeerState_ADMIN_STATE_PFX_CT {
			if session.Problem = "it has announced more than max_prefixes, and is tried again in a minute"; state.Sessions[link].Problem == "" {
				time.AfterFunc(penalty, func() { s.Reset(name) })
			}
		}
		if state.Sessions[link] = session; session.Established {
			maps.DeleteFunc(state.Routes, func(_ netip.Prefix, r Route) bool { return r.Lost && r.Neighbour == name })
		}
	})
}

func (s *Source) onEnd(path *apiutil.Path, _ time.Time) {
	s.update(func(state *State) {
		state.Sessions[config.Interface(path.PeerAddress.Zone())] = Session{Established: true, Complete: true}
	})
}

// warnings drops GoBGP's running commentary. The border logs sessions itself.
type warnings struct{ slog.Handler }

func (warnings) Enabled(_ context.Context, level slog.Level) bool { return level >= slog.LevelWarn }

func (w warnings) WithAttrs(attrs []slog.Attr) slog.Handler {
	return warnings{w.Handler.WithAttrs(attrs)}
}
