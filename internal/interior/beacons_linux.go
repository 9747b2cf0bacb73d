package interior

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"sync/atomic"
	"time"

	"golang.org/x/net/ipv6"
	"golang.org/x/time/rate"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/icmp6"
	"github.com/nira/nira/internal/interior/advert"
	"github.com/nira/nira/internal/interior/discovery"
	"github.com/nira/nira/internal/interior/node"
	"github.com/nira/nira/internal/interior/ports"
	"github.com/nira/nira/internal/kernel"
	"github.com/nira/nira/internal/recent"
	"github.com/nira/nira/internal/trust"
)

// beaconRate is how many a second are verified from each router, and from all strangers on one interface together.
const beaconRate = 100

// networkControl is the traffic class CS6, which queues favour.
const networkControl = 0xc0

// beacons is the sockets of discovery.
type beacons struct {
	socket *net.UDPConn
	conn   *ipv6.PacketConn
	echoes *icmp6.Socket
	// echo is our request. Its reply has the same random bytes.
	echo    []byte
	ours    atomic.Pointer[map[int]ourInterface]
	budgets *recent.Map[source, *rate.Limiter]
}

// source has no address for an interface's strangers.
type source struct {
	index   int
	address netip.Addr
}

func openBeacons() (*beacons, error) {
	socket, err := net.ListenUDP("udp6", &net.UDPAddr{Port: BeaconPort})
	if err != nil {
		return nil, fmt.Errorf("opening the port of the interior's beacons: %w", err)
	}
	b := &beacons{socket: socket, conn: ipv6.NewPacketConn(socket), budgets: recent.New[source, *rate.Limiter](2 * maxAdjacent)}
	b.echo = append([]byte{byte(ipv6.ICMPTypeEchoRequest), 3: 0}, rand.Text()...)
	b.setInterfaces(nil)
	if b.echoes, err = icmp6.Listen(0, ipv6.ICMPTypeEchoReply); err != nil {
		return nil, errors.Join(err, socket.Close())
	} else if err := errors.Join(b.conn.SetControlMessage(ipv6.FlagInterface, true), b.conn.SetMulticastLoopback(false), b.conn.SetTrafficClass(networkControl)); err != nil {
		b.close()
		return nil, err
	}
	return b, nil
}

func (b *beacons) close() {
	b.echoes.Close()
	_ = b.socket.Close()
}

// ourInterface is what other goroutines than the loop need of one.
type ourInterface struct {
	name    string
	address netip.Addr
}

func (b *beacons) setInterfaces(devices map[string]ports.Device) {
	ours := map[int]ourInterface{}
	for name, d := range devices {
		ours[d.Index] = ourInterface{name, d.Address}
	}
	b.ours.Store(&ours)
}

// port returns the name of an interface, if it is the interior's.
func (b *beacons) port(index int) (string, bool) {
	i, ours := (*b.ours.Load())[index]
	return i.name, ours
}

// source returns the address from which our beacons go.
func (b *beacons) source(index int) netip.Addr { return (*b.ours.Load())[index].address }

// admit spends a handshake only on an address from which genuine beacons come, and counts it against that.
func (b *beacons) admit(from netip.Addr) bool {
	const worth = beaconRate / 10
	index, _ := strconv.Atoi(from.Zone())
	budget, known := b.budgets.Get(source{index, from.WithZone("")})
	return known && budget.AllowN(time.Now(), worth)
}

// limiter returns a key's, which it makes if need be.
func limiter[K comparable](all *recent.Map[K, *rate.Limiter], key K, each rate.Limit, burst int) *rate.Limiter {
	l, found := all.Get(key)
	if !found {
		l = rate.NewLimiter(each, burst)
		all.Put(key, l)
	}
	return l
}

// sendBeacon ignores a failure, as it does a loss on the wire. So does probe.
func (r *Router) sendBeacon(port string, b discovery.Beacon) {
	signed := r.config.Signer.Sign(advert.Topic{Kind: advert.Beacon}, 0, b.Encode()).Encode()
	control := &ipv6.ControlMessage{Src: b.Address.AsSlice(), IfIndex: r.devices[port].Index}
	_ = kernel.Send(r.beacons.socket, signed, control.Marshal(), netip.AddrPortFrom(netip.IPv6LinkLocalAllNodes(), BeaconPort))
}

func (r *Router) probe(port string, to netip.Addr) {
	_ = r.beacons.echoes.SendOn(r.beacons.echo, r.devices[port].Index, to)
}

func (r *Router) hearAnswers(ctx context.Context) error {
	const header = 4 // the type, the code and the checksum
	return r.beacons.echoes.ReceiveOn(ctx, func(message []byte, from netip.Addr, index int) {
		if port, ours := r.beacons.port(index); ours && len(message) > header && string(message[header:]) == string(r.beacons.echo[header:]) {
			r.loop.Post(func() { r.node.Discovery.Answered(port, from) })
		}
	})
}

func (r *Router) hearBeacons(ctx context.Context) error {
	b := r.beacons
	defer context.AfterFunc(ctx, func() { _ = b.socket.SetReadDeadline(time.Now()) })()
	for packet := make([]byte, 8<<10); ; {
		size, control, sender, err := b.conn.ReadFrom(packet)
		if ctx.Err() != nil {
			return nil
		} else if err != nil {
			return fmt.Errorf("reading beacons: %w", err)
		}
		if control == nil {
			continue
		}
		from := source{control.IfIndex, sender.(*net.UDPAddr).AddrPort().Addr().WithZone("")}
		port, ours := b.port(from.index)
		if !ours || !from.address.IsLinkLocalUnicast() {
			continue
		}
		budget, known := b.budgets.Get(from)
		if !known {
			budget = limiter(b.budgets, source{index: from.index}, beaconRate, beaconRate)
		}
		if !budget.Allow() {
			continue
		}
		router, beacon, err := r.openBeacon(packet[:min(size, len(packet))], from.address)
		if err != nil {
			r.rejections.note(addressing.Domain(port), err)
			continue
		}
		limiter(b.budgets, from, beaconRate, beaconRate)
		at := time.Now()
		r.loop.Post(func() { r.rejections.note(router, r.node.Discovery.Hear(at, port, router, beacon)) })
	}
}

func (r *Router) openBeacon(packet []byte, from netip.Addr) (addressing.Domain, discovery.Beacon, error) {
	a, id, err := r.config.Verifier.Open(advert.Beacon, packet)
	if err != nil {
		return "", discovery.Beacon{}, err
	}
	b, err := discovery.Decode(a.Body)
	if err != nil {
		err = node.Malformed.Because("%v", err)
	} else if b.Address != from {
		err = trust.Replayed.Because("a beacon that %s sent from %s came from %s", id.Name, b.Address, from)
	}
	return id.Origin.Router, b, cmp.Or(err, id.Current(time.Now()))
}
