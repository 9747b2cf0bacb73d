package ordinary

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	rawnetlink "github.com/mdlayher/netlink"
	"github.com/vishvananda/netlink"
	"golang.org/x/net/ipv6"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/icmp6"
	"github.com/nira/nira/internal/kernel"
	"github.com/nira/nira/internal/loop"
)

// maxAdvertised prefixes are remembered, each with so many routers.
const maxAdvertised, maxRouters = 256, 8

// Watcher follows the machine's uplinks.
type Watcher struct {
	settings []config.Uplink
	protocol uint8
	kernel   *rawnetlink.Conn
	routers  *icmp6.Socket
	news     chan struct{}
	asked    map[onLink]bool

	mu         sync.Mutex
	advertised map[onLink][]netip.Addr
}

// Open takes the protocol that marks the agent's own routes.
func Open(settings []config.Uplink, protocol uint8) (w *Watcher, err error) {
	w = &Watcher{settings: settings, protocol: protocol, news: make(chan struct{}, 1), advertised: map[onLink][]netip.Addr{}}
	if w.routers, err = icmp6.Listen(0, ipv6.ICMPTypeRouterAdvertisement); err != nil {
		return nil, err
	}
	if w.kernel, err = rawnetlink.Dial(unix.NETLINK_ROUTE, &rawnetlink.Config{Groups: unix.RTMGRP_LINK | unix.RTMGRP_IPV6_IFADDR | unix.RTMGRP_IPV6_ROUTE}); err != nil {
		w.routers.Close()
		return nil, fmt.Errorf("watching the machine's addresses: %w", err)
	}
	return w, nil
}

// Close releases the sockets.
func (w *Watcher) Close() {
	w.routers.Close()
	_ = w.kernel.Close()
}

// Run gives a function the uplinks whenever they may have changed, until the context ends.
func (w *Watcher) Run(ctx context.Context, each func([]Uplink)) error {
	tasks, ctx := errgroup.WithContext(ctx)
	tasks.Go(func() error { return w.routers.ReceiveOnLink(ctx, w.onAdvertisement) })
	tasks.Go(func() error { return w.hearKernel(ctx) })
	tasks.Go(func() error {
		for {
			select {
			case <-w.news:
			case <-ctx.Done():
				return nil
			}
			if uplinks, err := w.Read(); errors.Is(err, netlink.ErrDumpInterrupted) {
				loop.Signal(w.news)
			} else if err != nil {
				return err
			} else {
				each(uplinks)
			}
			loop.Sleep(ctx, 5*time.Millisecond) // so that a storm of news takes little of a processor
		}
	})
	return tasks.Wait()
}

func (w *Watcher) hearKernel(ctx context.Context) error {
	err := kernel.Follow(ctx, w.kernel, func(events []rawnetlink.Message, lost bool) {
		if lost || slices.ContainsFunc(events, func(m rawnetlink.Message) bool {
			protocol, route := kernel.RouteProtocol(m)
			return !route || protocol != w.protocol
		}) {
			loop.Signal(w.news)
		}
	})
	if err != nil {
		return fmt.Errorf("watching the machine's addresses: %w", err)
	}
	return nil
}

// Read returns the uplinks as they are. It is not for use beside Run.
func (w *Watcher) Read() ([]Uplink, error) {
	m, err := read(w.protocol)
	w.mu.Lock()
	m.advertised = maps.Clone(w.advertised)
	w.mu.Unlock()
	uplinks, asked := m.uplinks(w.settings), map[onLink]bool{}
	// The kernel does not keep which router a prefix came from, so we ask, where there is a choice.
	for _, u := range uplinks {
		key := onLink{u.Link, u.Prefix}
		if slices.ContainsFunc(m.routes, func(r route) bool { return r.link == u.Link && !r.to.IsValid() && !r.ours && r.via != u.Router }) && m.advertised[key] == nil {
			if asked[key] = true; !w.asked[key] {
				_ = w.routers.Solicit(u.Link) // routers also advertise unasked
			}
		}
	}
	w.asked = asked
	return uplinks, err
}

func (w *Watcher) onAdvertisement(message []byte, router netip.Addr, link int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, prefix := range prefixesOf(message) {
		if key := (onLink{link, prefix}); !slices.Contains(w.advertised[key], router) {
			if len(w.advertised) >= maxAdvertised { // the routers will say it again
				clear(w.advertised)
			}
			known := w.advertised[key]
			w.advertised[key] = append(slices.Clone(known[max(0, len(known)+1-maxRouters):]), router)
			loop.Signal(w.news)
		}
	}
}

// prefixesOf returns those that an advertisement has as preferred (RFC 4861, section 4.6.2).
func prefixesOf(message []byte) (prefixes []netip.Prefix) {
	const header, prefixOption, size = 16, 3, 32
	for options := message[min(header, len(message)):]; len(options) >= 8 && options[1] > 0 && 8*int(options[1]) <= len(options); options = options[8*int(options[1]):] {
		if options[0] == prefixOption && 8*int(options[1]) == size && [4]byte(options[8:]) != [4]byte{} {
			prefixes = append(prefixes, netip.PrefixFrom(netip.AddrFrom16([16]byte(options[16:])), int(options[2])).Masked())
		}
	}
	return prefixes
}

func read(protocol uint8) (machine, error) {
	m := machine{links: map[int]link{}}
	links, linkErr := netlink.LinkList()
	addresses, addressErr := netlink.AddrList(nil, unix.AF_INET6)
	routes, routeErr := kernel.AllRoutes()
	for _, l := range links {
		a := l.Attrs()
		m.links[a.Index] = link{a.Name, a.MTU, a.RawFlags&unix.IFF_LOWER_UP != 0, slices.Contains([]string{"tuntap", "wireguard", "ovpn", "xfrm", "vti6"}, l.Type())}
	}
	for _, a := range addresses {
		if a.Flags&(unix.IFA_F_TENTATIVE|unix.IFA_F_DADFAILED) == 0 {
			m.addresses = append(m.addresses, address{onLink{a.LinkIndex, kernel.PrefixOf(a.IPNet)}, a.Flags&unix.IFA_F_DEPRECATED != 0})
		}
	}
	for _, r := range routes {
		m.routes = append(m.routes, route{r.To, r.From, r.Link, r.Via, r.Protocol == protocol, r.First})
	}
	if err := errors.Join(linkErr, addressErr, routeErr); err != nil {
		return m, fmt.Errorf("listing the machine's addresses: %w", err)
	}
	return m, nil
}
