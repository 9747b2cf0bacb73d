package advertise

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/mdlayher/ndp"
	"github.com/vishvananda/netlink"
	"golang.org/x/net/ipv6"
	"golang.org/x/time/rate"

	"github.com/nira/nira/internal/deadline"
	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/internal/store"
)

const (
	bucket, key = "advertised", "lan"
	// So many solicitations a second get an answer of their own. The rest share one.
	answerRate, answerBurst = 20, 100
	// retry is the pause after a failure, as while the link-local address is still tentative.
	retry = 250 * time.Millisecond
	// patience is how long failures are no news.
	patience = 5 * time.Second
)

// LAN is what the border knows.
type LAN struct {
	Offer
	// Link is the interface's index, or 0 while it has no carrier.
	Link int
	// Agents has the link-local addresses of the hosts that subscribe.
	Agents map[netip.Addr]bool
}

// Advertiser is safe for concurrent use.
type Advertiser struct {
	db      *store.DB
	loop    *loop.Loop
	problem func(error)

	// The rest belongs to the loop.
	lan          *LAN // nil until the border has told us
	schedule     Schedule
	conn         *ndp.Conn
	mac          net.HardwareAddr
	answers      *rate.Limiter
	unsaved      bool
	failingSince time.Time
	complained   bool
}

// Pending reports whether an earlier run has left hosts anything that may need taking back.
func Pending(db *store.DB) (bool, error) {
	memory, _, err := store.Get[Memory](db, bucket, key)
	return !memory.Empty(), err
}

// New returns an Advertiser that tells a function when it starts to fail, and with nil when it stops.
func New(db *store.DB, problem func(error)) (a *Advertiser, err error) {
	a = &Advertiser{db: db, loop: loop.New(), problem: problem, answers: rate.NewLimiter(answerRate, answerBurst)}
	a.schedule.Memory, _, err = store.Get[Memory](db, bucket, key)
	return a, err
}

// Set gives the present state, which must not change afterwards.
func (a *Advertiser) Set(lan LAN) {
	a.loop.Post(func() {
		old := a.lan
		if a.lan = &lan; old == nil || old.Link != lan.Link {
			a.hangUp()
			return
		}
		for agent := range lan.Agents {
			if a.conn != nil && !old.Agents[agent] && !a.schedule.Silent() {
				a.excuse(agent)
			}
		}
	})
}

// Run advertises until the context ends. It says no farewell, since the kernel goes on forwarding.
func (a *Advertiser) Run(ctx context.Context) error {
	a.loop.Run(ctx, a.flush)
	a.hangUp()
	return nil
}

func (a *Advertiser) hangUp() {
	if a.conn != nil {
		_ = a.conn.Close()
	}
	a.conn = nil
}

func (a *Advertiser) flush(now time.Time) time.Time {
	if a.lan == nil {
		return time.Time{}
	}
	var saveErr error
	if a.unsaved = a.schedule.Set(now, a.lan.Offer) || a.unsaved; a.unsaved {
		saveErr = a.db.Write(store.Put(bucket, key, a.schedule.Memory)) // a full disk must not cut the hosts off
		a.unsaved = saveErr != nil
	}
	next, err := a.advertise(now)
	if err != nil {
		a.hangUp()
	}
	switch err = errors.Join(err, saveErr); {
	case err == nil:
		a.failingSince, a.complained = time.Time{}, false
		a.problem(nil)
		return next
	case a.failingSince.IsZero():
		a.failingSince = now
	case !a.complained && now.Sub(a.failingSince) > patience:
		a.complained = true
		a.problem(err)
	}
	return deadline.Earliest(next, now.Add(retry))
}

func (a *Advertiser) advertise(now time.Time) (time.Time, error) {
	if a.lan.Link == 0 || a.schedule.Silent() {
		return time.Time{}, nil
	} else if a.conn == nil {
		if err := a.listen(); err != nil {
			return time.Time{}, err
		}
	}
	// A bridge's address changes as ports join it, and to advertise an old one would cut the hosts off.
	link, err := netlink.LinkByIndex(a.lan.Link)
	if err != nil {
		return time.Time{}, fmt.Errorf("reading the LAN's interface: %w", err)
	} else if mac := link.Attrs().HardwareAddr; !slices.Equal(mac, a.mac) {
		a.mac = mac
		a.schedule.Announce()
	}
	due, next := a.schedule.Due(now)
	if !due {
		return next, nil
	}
	err = a.send(a.schedule.Advertisement(now), netip.IPv6LinkLocalAllNodes())
	for agent := range a.lan.Agents {
		a.excuse(agent)
	}
	return next, err
}

// excuse tells an agent's kernel that we are not its default router. The route that
// it has just learned would outrank the agent's own, which chooses the source as well.
func (a *Advertiser) excuse(agent netip.Addr) {
	_ = a.send(&ndp.RouterAdvertisement{}, agent) // as if lost
}

func (a *Advertiser) send(ra *ndp.RouterAdvertisement, to netip.Addr) error {
	if len(a.mac) == 6 {
		ra.Options = append(ra.Options, &ndp.LinkLayerAddress{Direction: ndp.Source, Addr: a.mac})
	}
	_ = a.conn.SetWriteDeadline(time.Now().Add(retry)) // the write reports a closed socket
	return a.conn.WriteTo(ra, nil, to)
}

func (a *Advertiser) listen() error {
	link, err := net.InterfaceByIndex(a.lan.Link)
	if err != nil {
		return err
	}
	conn, _, err := ndp.Listen(link, ndp.LinkLocal)
	if err != nil {
		return fmt.Errorf("%w; check that %s has a link-local address", err, link.Name)
	}
	var filter ipv6.ICMPFilter
	filter.SetAll(true)
	filter.Accept(ipv6.ICMPTypeRouterSolicitation)
	a.conn = conn
	a.schedule.Announce()
	go a.hear(conn)
	return errors.Join(conn.SetICMPFilter(&filter), conn.SetControlMessage(ipv6.FlagHopLimit, true), conn.JoinGroup(netip.IPv6LinkLocalAllRouters()))
}

// hear reads until the socket is closed. Only a packet from the link itself has the full hop limit.
func (a *Advertiser) hear(conn *ndp.Conn) {
	for {
		message, control, from, err := conn.ReadFrom()
		if err != nil {
			a.loop.Post(func() {
				if a.conn == conn {
					a.hangUp()
				}
			})
			return
		}
		if _, ok := message.(*ndp.RouterSolicitation); ok && control != nil && control.HopLimit == ndp.HopLimit {
			a.loop.Post(func() { a.answer(from.WithZone("")) })
		}
	}
}

// answer is by unicast where it can be, which wakes no other host (RFC 7772).
func (a *Advertiser) answer(host netip.Addr) {
	if a.conn == nil || a.schedule.Silent() {
		return
	} else if !host.IsLinkLocalUnicast() || !a.answers.Allow() {
		a.schedule.Solicited()
		return
	}
	ra := a.schedule.Advertisement(time.Now())
	if a.lan.Agents[host] {
		ra.RouterLifetime = 0
	}
	_ = a.send(ra, host) // it asks again
}
