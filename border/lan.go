package border

import (
	"errors"
	"maps"
	"net/netip"
	"slices"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/border/internal/advertise"
	"github.com/nira/nira/border/internal/landns"
	"github.com/nira/nira/border/internal/routeserver"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/tipp"
)

// This file is what hosts with no agent are given.

// subscribersLAN is empty for a site that keeps TIPP from its hosts.
func subscribersLAN(cfg *config.Border) string {
	if cfg.RouteServer != nil {
		return ""
	}
	return string(cfg.LAN)
}

func (r *router) adoptLAN(cfg *config.Border) (err error) {
	e := &r.edge
	if (e.site == nil) != (cfg.RouteServer == nil) {
		return errors.New("route_server cannot come or go while the border runs; restart it instead")
	} else if e.site = cfg.RouteServer; e.site != nil && e.server == nil {
		if e.server, err = routeserver.Open(r.db, r.api, r.log, r.noter("route server", "the kernel refused the route server's rules; trying again")); err != nil {
			return err
		}
	}
	if e.advertiser != nil {
		return nil
	} else if pending, err := advertise.Pending(r.db); err != nil || !pending && !cfg.Advertises() {
		return err
	}
	advertiser, err := advertise.New(r.db, r.noter("advertise", "hosts may be missing router advertisements"))
	if err != nil {
		return err
	}
	names := landns.New(r.noter("resolver", `hosts have no resolver here; if another serves them, name it under "resolver.external"`))
	e.advertiser, e.names = advertiser, names
	r.tasks.Go(func() error { return advertiser.Run(r.ctx) })
	r.tasks.Go(func() error { return names.Run(r.ctx) })
	return nil
}

func (r *router) noter(kind, text string) func(error) {
	return func(err error) { r.note(kind, text, err) }
}

// serveLAN ends a flush, so that hosts hear of nothing that the kernel cannot yet carry.
func (r *router) serveLAN(changed bool) {
	e := &r.edge
	if e.unsaved {
		e.unsaved = false
		r.note("store", "the uplinks' health is not stored; free some disk space", r.save())
	}
	if e.advertiser == nil || !r.openAt.IsZero() {
		return
	}
	agents := make(map[netip.Addr]bool, len(r.hosts))
	for _, h := range r.hosts {
		if from := h.conn.Remote.Addr(); from.Zone() == r.lan {
			agents[from.WithZone("")] = true
		}
	}
	if changed = changed || e.advertised.Agents == nil; changed {
		if e.server != nil {
			e.server.Set(routeserver.Site{
				RouteServer: *e.site, SlotBits: r.config.SlotBits, Chains: r.speaker.Chains(), UpGraph: r.speaker.UpGraph(), Ports: e.ports,
			})
		}
		e.advertised = advertise.LAN{Offer: r.offer()}
		if _, up := r.kernel.Interface(string(r.config.LAN)); up {
			e.advertised.Link = r.kernel.Index(string(r.config.LAN))
		}
		e.names.Set(r.resolver())
	}
	if changed || !maps.Equal(agents, e.advertised.Agents) {
		e.advertised.Agents = agents
		e.advertiser.Set(e.advertised)
	}
}

func (r *router) offer() (offer advertise.Offer) {
	const ownResolvers = 2 // so that one is left when a prefix goes
	if offer.Router = r.config.Advertise || r.edge.site != nil; !offer.Router {
		return offer
	} else if s := r.edge.site; s != nil {
		offer.Prefixes, offer.Resolvers = []advertise.Prefix{{Prefix: s.Prefix}}, []netip.Addr{addressing.BorderAddress(s.Prefix)}
		return offer
	}
	working, sound := r.workingChains()
	for _, c := range r.speaker.Chains() {
		if lan := addressing.LAN(c.Prefix, r.config.SlotBits); !c.Peering() && lan.Bits() == 64 {
			// A link that is being drained serves while no other does.
			preferred := slices.Contains(working[:sound], c.Prefix) || sound == 0 && slices.Contains(working, c.Prefix)
			offer.Prefixes = append(offer.Prefixes, advertise.Prefix{Prefix: lan, Deprecated: !preferred, Ends: c.Expires})
			if !c.Withdrawn() && len(offer.Resolvers) < ownResolvers {
				offer.Resolvers = append(offer.Resolvers, addressing.BorderAddress(lan))
			}
		}
	}
	if external := r.config.Resolver.External; len(external) > 0 {
		offer.Resolvers = external
	}
	return offer
}

// workingChains returns the global prefixes whose chains have not failed. So many at the
// start are sound, and the rest are withdrawn or being drained.
func (r *router) workingChains() (prefixes []netip.Prefix, sound int) {
	for _, c := range r.speaker.Chains() {
		switch {
		case c.Peering() || r.speaker.UpGraph().SegmentState(c.Segment) == tipp.Down:
		case c.Withdrawn() || slices.ContainsFunc(c.Hops, func(h tipp.Hop) bool { return h.Draining }):
			prefixes = append(prefixes, c.Prefix)
		default:
			prefixes, sound = slices.Insert(prefixes, sound, c.Prefix), sound+1
		}
	}
	return prefixes, sound
}

func (r *router) resolver() (lan landns.LAN) {
	if r.edge.site == nil && (!r.config.Advertise || len(r.config.Resolver.External) > 0) {
		return lan
	}
	if s := r.edge.site; s != nil {
		lan.Prefixes, lan.Resolver = []netip.Prefix{s.Prefix}, r.edge.server.Resolver()
	} else {
		for _, c := range r.speaker.Chains() {
			if !c.Peering() {
				lan.Prefixes = append(lan.Prefixes, addressing.LAN(c.Prefix, r.config.SlotBits))
			}
		}
	}
	var sources []netip.Addr
	working, _ := r.workingChains()
	for _, prefix := range working {
		sources = append(sources, addressing.BorderAddress(prefix))
	}
	lan.Resolver.Sources = func() []netip.Addr { return sources }
	lan.Resolver.Upstream, lan.Resolver.ResolvConf = r.config.Resolver.Upstream, "/etc/resolv.conf"
	return lan
}
