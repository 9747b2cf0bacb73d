// Package replica keeps a zone the same on several servers, by AXFR, IXFR and NOTIFY,
// as a primary and as a secondary.
package replica

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/miekg/dns"

	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/nrls/internal/records"
	"github.com/nira/nira/nrls/internal/zone"
)

const (
	// patience is for a connection, and for each message.
	patience = 5 * time.Second
	// Notices to one secondary are so far apart at least, and one is tried so often.
	noticePause, noticeTries = 200 * time.Millisecond, 6
	// maxForwards updates may be on their way to a primary.
	maxForwards = 64
	clockSkew   = 300 // seconds
)

// Keys signs and verifies.
type Keys interface {
	dns.TsigProvider
	Find(name string) (keys.TSIG, bool)
}

// Replica is a zone, and its dealings with other servers.
type Replica struct {
	*zone.Zone
	Config config.Zone

	listen   []config.Server
	keys     Keys
	log      *slog.Logger
	notified chan struct{}
	forwards chan struct{}
	failure  atomic.Pointer[error] // of the last refresh

	// These belong to the task that follows the primaries.
	keysCompared time.Time
	foreignKeys  records.List
}

// New returns a Replica that Run starts.
func New(z *zone.Zone, cfg config.Zone, listen []config.Server, keys Keys, log *slog.Logger) *Replica {
	if z.Secondary() {
		z.CheckAge(time.Now())
	}
	return &Replica{Zone: z, Config: cfg, listen: listen, keys: keys, log: log.With("zone", z.Origin), notified: make(chan struct{}, 1), forwards: make(chan struct{}, maxForwards)}
}

// Problem says what is wrong, if anything is.
func (r *Replica) Problem() string {
	if err := r.Failure(); err != nil {
		return "changes cannot be stored: " + err.Error()
	} else if err := r.failure.Load(); err != nil && *err != nil {
		return (*err).Error()
	} else if !r.Serving() {
		return "there is no fresh copy from a primary"
	}
	return ""
}

// Run follows the primaries, and tells the secondaries, until the context ends.
func (r *Replica) Run(ctx context.Context) {
	var tasks sync.WaitGroup
	defer tasks.Wait()
	if r.Secondary() {
		tasks.Go(func() { r.follow(ctx) })
	}
	var news []chan struct{}
	for _, secondary := range r.Config.Secondaries {
		changed := make(chan struct{}, 1)
		news = append(news, changed)
		tasks.Go(func() { r.tell(ctx, secondary.AddrPort, changed) })
	}
	for len(news) > 0 && ctx.Err() == nil {
		for _, changed := range news {
			loop.Signal(changed)
		}
		select {
		case <-r.Changed():
		case <-ctx.Done():
		}
	}
}

// tell is RFC 1996. A secondary that is never reached finds the change at its next refresh.
func (r *Replica) tell(ctx context.Context, secondary netip.AddrPort, changed <-chan struct{}) {
	for loop.Sleep(ctx, noticePause) {
		select {
		case <-changed:
		case <-ctx.Done():
			return
		}
		var err error
		for try := 0; try < noticeTries && r.Serving(); try++ {
			notice := new(dns.Msg).SetNotify(r.Origin.String())
			notice.Answer = []dns.RR{r.SOA().RR(r.Origin.String())}
			if _, err = r.exchange(ctx, "udp", secondary, notice); err == nil || !loop.Sleep(ctx, noticePause<<try) {
				break
			}
		}
		if err != nil && ctx.Err() == nil {
			r.log.Warn("a secondary was not told of a change", "secondary", secondary, "reason", err)
		}
	}
}

// dial uses an address that we listen at, which is the one that the other end expects.
// The connection closes with the context.
func (r *Replica) dial(ctx context.Context, network string, to netip.AddrPort) (*dns.Conn, error) {
	dialer := net.Dialer{Timeout: patience}
	if i := slices.IndexFunc(r.listen, func(l config.Server) bool {
		return !l.Addr().IsUnspecified() && l.Addr().Is4() == to.Addr().Is4() && l.Addr().IsLoopback() == to.Addr().IsLoopback()
	}); i >= 0 {
		local := netip.AddrPortFrom(r.listen[i].Addr(), 0)
		if dialer.LocalAddr = net.TCPAddrFromAddrPort(local); network == "udp" {
			dialer.LocalAddr = net.UDPAddrFromAddrPort(local)
		}
	}
	conn, err := dialer.DialContext(ctx, network, to.String())
	if err != nil {
		return nil, err
	}
	context.AfterFunc(ctx, func() { _ = conn.Close() })
	return &dns.Conn{Conn: conn}, nil
}

// sign returns the provider that a message needs, which is nil without a transfer key.
func (r *Replica) sign(m *dns.Msg) dns.TsigProvider {
	if r.Config.TransferKey == "" {
		return nil
	}
	key, _ := r.keys.Find(r.Config.TransferKey) // one that is revoked fails to sign
	m.SetTsig(r.Config.TransferKey, key.Algorithm, clockSkew, time.Now().Unix())
	return r.keys
}

func (r *Replica) exchange(ctx context.Context, network string, to netip.AddrPort, m *dns.Msg) (*dns.Msg, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	conn, err := r.dial(ctx, network, to)
	if err != nil {
		return nil, err
	}
	client := dns.Client{Timeout: patience, TsigProvider: r.sign(m)}
	switch reply, _, err := client.ExchangeWithConnContext(ctx, m, conn); {
	case reply != nil && reply.Rcode != dns.RcodeSuccess:
		return nil, fmt.Errorf("it answers %s; check that it has the zone, and allows our address and key", dns.RcodeToString[reply.Rcode])
	case err == nil && client.TsigProvider != nil && reply.IsTsig() == nil:
		return nil, errors.New("its answer is not signed")
	default:
		return reply, err
	}
}
