// Package agent is the daemon on a host. One goroutine owns its state: events
// go to each channel's chooser, and what those decide becomes probes, messages
// and the kernel's state.
package agent

import (
	"context"
	"log/slog"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/time/rate"

	"github.com/nira/nira/hostagent/internal/activity"
	"github.com/nira/nira/hostagent/internal/bindings"
	"github.com/nira/nira/hostagent/internal/detour"
	"github.com/nira/nira/hostagent/internal/ordinary"
	"github.com/nira/nira/hostagent/internal/packets"
	"github.com/nira/nira/hostagent/internal/profiles"
	"github.com/nira/nira/hostagent/internal/proofs"
	"github.com/nira/nira/hostagent/internal/services"
	"github.com/nira/nira/hostagent/internal/session"
	"github.com/nira/nira/hostagent/internal/steering"
	"github.com/nira/nira/hostagent/internal/uplink"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/deadline"
	"github.com/nira/nira/internal/kernel"
	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/internal/notary"
	"github.com/nira/nira/internal/overlay"
	"github.com/nira/nira/internal/probe"
	"github.com/nira/nira/internal/publish"
	"github.com/nira/nira/internal/reach"
	"github.com/nira/nira/internal/store"
	"github.com/nira/nira/nrls"
	"github.com/nira/nira/tipp"
)

type agent struct {
	config     *config.Agent
	identity   netip.Addr
	boot       uint64
	log        *slog.Logger
	refusals   rate.Sometimes // logs what others can cause at will
	loop       *loop.Loop
	saver      *store.Saver
	api        *api.Service
	probes     prometheus.Counter
	prober     *probe.Prober
	port       *session.Endpoint
	device     *packets.Device
	detour     *detour.Device
	machine    *ordinary.Watcher // nil if there is a border
	tunnels    *overlay.Node
	nrls       *nrls.Client
	checker    *notary.Checker
	verifying  sync.Mutex // takes stored peers one at a time
	publisher  *publish.Publisher
	policyFile *profiles.File
	bound      chan struct{} // signals the first binding
	doubted    chan struct{} // signals that the names in the rules may be out of date
	choosing   sync.Mutex    // keeps the stored choices in the order of the applied
	side       atomic.Pointer[reach.Side]

	// The rest belongs to the loop.
	keeper    *kernel.Keeper
	view      uplink.View
	uplinks   []ordinary.Uplink // of a host with no border
	connected bool
	lost      string             // why there is no session with the border
	own       []steering.Address // best first
	verdicts  proofs.Verdicts    // on our own addresses
	down      []tipp.Link
	mtu       int // of our interface
	serial    uint64

	exposing   *services.Exposed
	discovery  uint16 // the port to which the border answers
	profiles   profiles.Profiles
	risks      choice.Risks
	bindings   bindings.List
	classes    map[string]class
	lastClass  steering.Class
	prefetchAt time.Time

	peers         map[config.Name]*peer
	identities    map[netip.Addr]*peer
	keyring       map[uint32]*peer // by the IDs of their keys
	known         keyMemory
	dialling      int
	diagnoses     map[uint32]*diagnosing
	lastFresh     session.Number
	lastDiagnosis uint32
	counts        *activity.Flows
	countAgainAt  time.Time
	muted         []netip.Addr

	news      bool // the view has changed
	stale     bool // the kernel may not match
	relocated bool // it lacks addresses that probes need
	steered   bool // it took all of the last plan
	after     []func()
}

// afterwards runs f once the kernel is up to date.
func (a *agent) afterwards(f func()) { a.after = append(a.after, f) }

// settle runs f in the loop, and returns once the kernel is up to date.
func (a *agent) settle(f func(now time.Time) error) (err error) {
	done := make(chan struct{})
	a.loop.Post(func() {
		err = f(time.Now())
		a.afterwards(func() { close(done) })
	})
	if stopped := a.loop.Wait(done); stopped != nil {
		return stopped
	}
	return err
}

// flush probes first, since that is urgent, then changes the kernel, and last
// tells those who wait.
func (a *agent) flush(ctx context.Context, now time.Time) time.Time {
	next := a.expireAddresses(now)
	news := a.news
	if a.news = false; news {
		a.renumber()
	}
	if a.recompose(now, news); a.relocated && a.steered {
		a.steer()
	}
	for _, p := range a.peers {
		for _, c := range p.channels {
			next = deadline.Earliest(next, a.tend(p, c, now))
		}
	}
	if a.stale || a.relocated {
		a.steer()
	}
	for i := 0; i < len(a.after); i++ { // one may add another
		a.after[i]()
	}
	a.after, next = nil, deadline.Earliest(next, a.count(), a.announceServices(now))
	if news && a.connected && len(a.own) > 0 {
		a.publisher.Set(a.record())
	}
	for _, p := range a.peers {
		if deadline.Due(p.refreshAt(), now) {
			a.refresh(p, now)
		}
		if deadline.Due(p.saveAt, now) {
			p.saveAt = time.Time{}
			a.saver.Put(savePeer(p))
		}
		next = deadline.Earliest(next, a.negotiate(ctx, p, now), a.knock(p, now), p.refreshAt(), p.saveAt)
		p.waiters.Wake(now)
	}
	return next
}
