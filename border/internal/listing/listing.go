// Package listing publishes a domain's prefixes in NRLS, under a name with no agent
// whose addresses are the border's.
package listing

import (
	"cmp"
	"context"
	"log/slog"
	"net/netip"
	"slices"
	"sync/atomic"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/publish"
	"github.com/nira/nira/nrls"
	"github.com/nira/nira/tipp"
)

// Listing has one caller, and never makes it wait for a server. A nil one has
// nothing to stop or to report.
type Listing struct {
	name      config.Name
	slotBits  int
	log       *slog.Logger
	publisher *publish.Publisher
	sources   atomic.Pointer[[]netip.Addr] // of updates, best first
	omitted   int                          // chains, as last logged
	cancel    context.CancelFunc
	ended     chan struct{}
}

// Start returns a Listing that publishes nothing until the first Set.
func Start(ctx context.Context, cfg config.BorderNRLS, slotBits int, log *slog.Logger) *Listing {
	l := &Listing{name: cfg.Name, slotBits: slotBits, log: log, ended: make(chan struct{})}
	client := &nrls.Client{Routes: l.routes, Lease: cfg.Lease}
	l.publisher = publish.New(config.AgentNRLS{Servers: cfg.Servers, Lease: cfg.Lease}, func(ctx context.Context, server netip.AddrPort, h nrls.Host) error {
		return client.Publish(ctx, server, string(cfg.Zone), nrls.Key(cfg.Key), h)
	}, log)
	ctx, l.cancel = context.WithCancel(ctx)
	go func() {
		defer close(l.ended)
		l.publisher.Run(ctx)
	}()
	return l
}

// Stop abandons any update, so that none follows a successor's. The records last for their lease.
func (l *Listing) Stop() {
	if l != nil {
		l.cancel()
		<-l.ended
	}
}

// Status says which servers agree.
func (l *Listing) Status() []api.Server {
	if l == nil {
		return nil
	}
	return l.publisher.Status()
}

// Set gives the chains that the domain holds, and the global prefixes of those that work.
func (l *Listing) Set(chains []tipp.Chain, working []netip.Prefix) {
	sources := make([]netip.Addr, len(working))
	for i, prefix := range working {
		sources[i] = addressing.BorderAddress(prefix)
	}
	l.sources.Store(&sources)
	h := record(l.name, chains, l.slotBits)
	if omitted := len(chains) - len(h.Segments); omitted != l.omitted {
		if l.omitted = omitted; omitted > 0 {
			l.log.Warn("the domain's name lacks some of its prefixes; lower the budget, or have others name them as prefixes", "omitted", omitted, "limit", tipp.MaxHostChains)
		}
	}
	l.publisher.SetNow(h)
}

// routes ends with the kernel's choice, for a server that is reached by none of the chains.
func (l *Listing) routes(server nrls.Host) (routes []nrls.Route) {
	for _, addr := range server.Addresses {
		if addressing.Global().Contains(addr) {
			for _, source := range *l.sources.Load() {
				routes = append(routes, nrls.Route{Source: source, Server: addr})
			}
		}
		routes = append(routes, nrls.Route{Server: addr})
	}
	return routes
}

// record keeps a withdrawn prefix's segment, since packets still come from it. Its AAAA
// record goes once there is another. If there are too many chains, the global ones stay.
func record(name config.Name, chains []tipp.Chain, slotBits int) nrls.Host {
	rank := func(c tipp.Chain) (rank int) {
		if c.Peering() {
			rank += 2
		}
		if c.Withdrawn() {
			rank++
		}
		return rank
	}
	chains = slices.Clone(chains)
	slices.SortFunc(chains, func(a, b tipp.Chain) int { return cmp.Or(cmp.Compare(rank(a), rank(b)), a.Prefix.Compare(b.Prefix)) })
	h := nrls.Host{Name: string(name)}
	for _, c := range chains[:min(len(chains), tipp.MaxHostChains)] {
		addr := addressing.BorderAddress(c.Prefix)
		s := nrls.Segment{Segment: c.Segment, Priority: uint16(choice.Priority(c, nil)), Held: c.Prefix, LAN: addressing.LAN(c.Prefix, slotBits)}
		s.Prefix = netip.PrefixFrom(addr, 128)
		if h.Segments = append(h.Segments, s); !c.Peering() && rank(c) == rank(chains[0]) {
			h.Addresses = append(h.Addresses, addr)
		}
	}
	return h
}
