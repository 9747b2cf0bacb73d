package border

import (
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"reflect"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/net/ipv6"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/border/internal/ordinary"
	"github.com/nira/nira/forwarder"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/deadline"
	"github.com/nira/nira/internal/speaker"
	"github.com/nira/nira/internal/store"
	"github.com/nira/nira/tipp"
)

// This file is the providers that do not speak TIPP. The border tells its speaker what their sessions would.

const (
	uplinkBucket = "uplinks"
	// An uplink with no router is solicited ever more rarely, as RFC 7559 has it.
	firstSolicit, lastSolicit = time.Second, time.Hour
)

type uplink struct {
	config.BorderUplink
	ordinary.Found
	stored  storedUplink
	carrier bool
	health  ordinary.Health
	checkAt time.Time
	// token and answered are as an adjacency's, with a bit for each ordinary.Hop.
	token    string
	answered atomic.Uint32

	solicitAt   time.Time
	solicitWait time.Duration
}

// storedUplink lets a restart go on from where the last run was.
type storedUplink struct {
	speaker.Memory
	Silent   bool `json:"silent,omitempty"`
	Draining bool `json:"draining,omitempty"`
}

func (u *uplink) save(memory speaker.Memory) store.Change {
	u.stored.Memory = memory
	return store.Put(uplinkBucket, string(u.Name.Fold()), u.stored)
}

// silent asks only the farthest hop, since some routers answer no echo.
func (u *uplink) silent() bool {
	if len(u.Check) > 0 {
		return !u.health.Answers(ordinary.Beyond)
	}
	return u.Found.Router.IsValid() && !u.health.Answers(ordinary.Router)
}

func (u *uplink) usable() bool { return u.carrier && u.Routed && len(u.Prefixes) > 0 }

func hearRouters(uplinks []config.BorderUplink, log *slog.Logger) {
	for _, u := range uplinks {
		if _, err := ordinary.HearRouters(string(u.Interface)); err != nil {
			log.Warn("the kernel takes no router advertisements while it forwards; set accept_ra to 2", "interface", u.Interface, "error", err)
		}
	}
}

// dropUplinks removes those that a configuration lacks.
func (r *router) dropUplinks(cfg *config.Border, stored map[string]storedUplink) {
	for name := range stored {
		if !slices.ContainsFunc(cfg.Uplinks, func(u config.BorderUplink) bool { return u.Name.Is(addressing.Domain(name)) }) {
			r.unsaved = append(r.unsaved, store.Delete(uplinkBucket, name))
		}
	}
	for name, u := range r.edge.uplinks {
		if !slices.ContainsFunc(cfg.Uplinks, func(c config.BorderUplink) bool { return c.Name.Is(name) }) {
			r.speaker.Remove(name)
			r.answers.Delete(u.token)
			delete(r.edge.uplinks, name)
			delete(r.reported, side{u.Name, false})
		}
	}
}

func (r *router) adoptUplinks(cfg *config.Border) error {
	stored, err := store.Load[storedUplink](r.db, uplinkBucket)
	if err != nil {
		return err
	}
	r.dropUplinks(cfg, stored)
	if len(cfg.Uplinks) > 0 {
		r.edge.watchSystem.Do(func() { r.tasks.Go(r.followSystem) })
		r.edge.system, err = ordinary.Read()
	}
	for _, c := range cfg.Uplinks {
		if u := r.edge.uplinks[c.Name.Fold()]; u == nil {
			err = errors.Join(err, r.addUplink(c, stored[string(c.Name.Fold())]))
		} else if !reflect.DeepEqual(u.BorderUplink, c) {
			if len(u.Check) == 0 && !u.silent() { // what was never asked has not failed
				u.health = ordinary.Health{}
			}
			u.BorderUplink, u.checkAt = c, time.Time{}
			r.speaker.Update(c.Contract(u.stored.Draining))
		}
	}
	return errors.Join(err, r.save())
}

func (r *router) addUplink(c config.BorderUplink, stored storedUplink) error {
	stored.Held = slices.DeleteFunc(stored.Held, func(held tipp.Chain) bool { return !held.Path.Equal(addressing.Path{c.Name, r.domain}) })
	if err := r.speaker.Add(c.Contract(stored.Draining), stored.Memory); err != nil {
		return fmt.Errorf("%w, by a neighbour in its grace period; give the uplink another", err)
	}
	u := &uplink{BorderUplink: c, stored: stored, token: rand.Text()}
	if stored.Silent {
		u.health = ordinary.Failed()
	}
	r.edge.uplinks[c.Name.Fold()] = u
	r.answers.Store(u.token, &u.answered)
	return nil
}

// followSystem hears of a new prefix or router, which comes with no event of the link's.
func (r *router) followSystem() error {
	return ordinary.Watch(r.ctx, func() { r.loop.Post(func() { r.readSystem(); r.locateUplinks() }) })
}

func (r *router) readSystem() {
	system, err := ordinary.Read()
	if r.note("uplinks", "the uplinks' routers and prefixes may be out of date", err); err == nil {
		r.edge.system = system
	}
}

// locateUplinks finds each one's interface, router and prefixes.
func (r *router) locateUplinks() {
	for _, u := range r.edge.uplinks {
		device, was := string(u.Interface), u.Found
		mtu, carrier := r.kernel.Interface(device)
		u.Found = r.edge.system.Find(u.BorderUplink, r.config.Uplinks, r.kernel.Index(device), was.Router)
		if carrier != u.carrier || !reflect.DeepEqual(was, u.Found) {
			u.carrier, u.checkAt, u.solicitAt, u.solicitWait, r.stale = carrier, time.Time{}, time.Time{}, 0, true
		}
		if carrier {
			r.speaker.SetMTU(u.Name, mtu)
		}
		r.judge(u, time.Now())
	}
}

func (r *router) judge(u *uplink, now time.Time) {
	r.speaker.SetUplink(now, u.Name, u.Prefixes, u.usable() && !u.silent())
	if u.stored.Silent != u.silent() {
		u.stored.Silent, r.stale = u.silent(), true
		r.unsaved = append(r.unsaved, u.save(u.stored.Memory))
		r.edge.unsaved = true
	}
}

// checkUplinks sends the echoes that are due, and returns when to call it again.
func (r *router) checkUplinks(now time.Time) (next time.Time) {
	for _, u := range r.edge.uplinks {
		switch {
		case u.usable():
			if !now.Before(u.checkAt) {
				u.checkAt = now.Add(u.CheckEvery)
				u.health.Round(u.answered.Swap(0))
				r.judge(u, now)
				r.sendEchoes(u)
			}
			next = deadline.Earliest(next, u.checkAt)
		case u.carrier && !u.Routed:
			if !now.Before(u.solicitAt) {
				u.solicitWait = min(max(2*u.solicitWait, firstSolicit), lastSolicit)
				u.solicitAt = now.Add(u.solicitWait)
				if hears, _ := ordinary.HearRouters(string(u.Interface)); hears { // the status says what to do
					_ = r.echoes.Solicit(r.kernel.Index(string(u.Interface))) // as if lost
				}
			}
			next = deadline.Earliest(next, u.solicitAt)
		}
	}
	return next
}

// sendEchoes takes a failure to send as a loss. Those that go beyond come from the
// uplink's own prefix, so they also show that the provider still routes it.
func (r *router) sendEchoes(u *uplink) {
	echo := func(hop ordinary.Hop) []byte {
		return append([]byte{byte(ipv6.ICMPTypeEchoRequest), 0, 0, 0, 0, 0, 0, byte(hop)}, u.token...)
	}
	if u.Found.Router.IsValid() {
		_ = r.echoes.SendOn(echo(ordinary.Router), r.kernel.Index(string(u.Interface)), u.Found.Router)
	}
	for _, prefix := range u.Prefixes {
		for _, target := range u.Check {
			_ = r.echoes.Send(echo(ordinary.Beyond), addressing.BorderAddress(prefix), target, 0)
		}
	}
}

// fillUplinks keeps a failed uplink open to the border's own address, or no check could find that it is back.
func (r *router) fillUplinks(t *forwarder.Tables) {
	for _, u := range r.edge.uplinks {
		status, _ := r.speaker.Neighbour(u.Name)
		for i := 0; !status.Up && u.usable() && len(u.Check) > 0 && i < len(status.Held); i++ {
			own := netip.PrefixFrom(addressing.BorderAddress(status.Held[i].Prefix), 128)
			t.Uphill.Set(own, forwarder.NextHop{Action: forwarder.Forward, Neighbour: u.Name})
		}
	}
}

func (r *router) drainUplink(u *uplink, on bool) error {
	u.stored.Draining, r.stale = on, true
	r.unsaved = append(r.unsaved, u.save(u.stored.Memory))
	r.speaker.Update(u.Contract(on))
	r.log.Info("drain", "neighbour", u.Name, "on", on)
	return r.save()
}

// uplinkReason says what is wrong with an uplink, if anything.
func (r *router) uplinkReason(u *uplink, status speaker.Status) string {
	switch {
	case !u.carrier:
		return api.NoCarrier(string(u.Interface))
	case !u.Routed:
		return fmt.Sprintf(`the system has no default route on %s; have it take router advertisements there (accept_ra 2), or give "router"`, u.Interface)
	case len(u.Prefixes) == 0:
		return fmt.Sprintf(`no prefix in %s has been delegated; have the DHCPv6 client ask for one, or give "prefix"`, u.DelegatedFrom)
	case u.silent() && len(u.Check) == 0:
		return fmt.Sprintf(`its router %s answers no echo; if it never does, list addresses beyond it under "check"`, u.Found.Router)
	case u.silent() && u.health.Answers(ordinary.Router):
		return fmt.Sprintf("its router answers, but none of %v beyond it does", u.Check)
	case u.silent():
		return fmt.Sprintf("neither its router nor any of %v answers", u.Check)
	case !status.HeldUntil.IsZero():
		return heldDown(status)
	}
	for _, p := range u.Prefixes {
		lan := addressing.LAN(p, r.config.SlotBits)
		switch {
		case !slices.ContainsFunc(status.Held, func(c tipp.Chain) bool { return c.Prefix == p }):
			return fmt.Sprintf("%s overlaps another prefix of this domain, and is not used", p)
		case lan.Bits() == 64 || !r.config.Advertise || r.edge.site != nil:
		case p.Bits() == 64:
			return fmt.Sprintf("%s is too small to advertise; ask the provider for more, or use route_server", p)
		default:
			return fmt.Sprintf("%s leaves the LAN a /%d, which cannot be advertised; set slot_bits to %d", p, lan.Bits(), 64-p.Bits())
		}
	}
	return ""
}
