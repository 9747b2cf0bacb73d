package border

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/netip"
	"slices"
	"time"

	"github.com/gin-gonic/gin"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/overlay"
	"github.com/nira/nira/internal/overlay/protect"
	"github.com/nira/nira/internal/store"
	"github.com/nira/nira/internal/textfile"
	"github.com/nira/nira/tipp"
)

// This file is how a tunnel is agreed, listed and ended.

const (
	// maxTunnels counts open invitations too.
	maxTunnels                   = 1024
	defaultLifetime, maxLifetime = time.Hour, 720 * time.Hour
	maxCost, maxTags             = 1000000, 16
)

// invitation is what we keep of one. Its agreement lacks the key.
type invitation struct {
	overlay.Agreement `json:"agreement"`
	Digest            string    `json:"digest"`
	Expires           time.Time `json:"expires"`
}

func (r *router) addTunnelHandlers() {
	r.api.V1.POST("/invitations", api.Privileged, api.Handle(r.serveInvite))
	r.api.V1.POST("/tunnels", api.Privileged, api.Handle(r.serveAccept))
	r.api.V1.GET("/tunnels", api.Handle(func(*gin.Context) (any, error) {
		var all api.Tunnels
		err := r.loop.Call(func() { all.Tunnels = r.describeTunnels() })
		return all, err
	}))
	r.api.V1.DELETE("/tunnels/:name", api.Privileged, api.Handle(func(c *gin.Context) (any, error) {
		var ended api.Tunnel
		err := r.settle(func() (err error) { ended, err = r.endTunnel(addressing.Domain(c.Param("name"))); return err })
		return ended, err
	}))
}

func (r *router) serveInvite(c *gin.Context) (any, error) {
	request, err := api.Read[api.Invite](c, "invitation's terms")
	if err != nil {
		return nil, err
	}
	kept, err := newInvitation(request)
	if err != nil {
		return nil, api.Errorf(http.StatusBadRequest, "%v", err)
	}
	var invited api.Invited
	err = r.settle(func() (err error) { invited, err = r.invite(kept, request.Addresses); return err })
	return invited, err
}

func newInvitation(request api.Invite) (i invitation, err error) {
	i.Agreement = overlay.Agreement{Relationship: cmp.Or(request.Relationship, tipp.Customer), Interface: overlay.NewInterface(), Cost: request.Cost, Tags: request.Tags}
	lifetime, lifetimeErr := time.ParseDuration(cmp.Or(request.Lifetime, defaultLifetime.String()))
	switch i.Name, err = addressing.ParseDomain(request.Name); {
	case err != nil:
	case !slices.Contains([]tipp.Relationship{tipp.Customer, tipp.Peer, tipp.Host}, i.Relationship):
		err = fmt.Errorf("%.70q cannot be invited; invite a customer, a peer or a host, and have a provider invite you", i.Relationship)
	case lifetimeErr != nil || lifetime < time.Second || lifetime > maxLifetime:
		err = fmt.Errorf("an invitation cannot last %.70q; use from 1s to 720h", request.Lifetime)
	case len(request.Addresses) > config.MaxEndpoints || len(i.Tags) > maxTags:
		err = fmt.Errorf("there are %d addresses and %d tags; the limits are %d and %d", len(request.Addresses), len(i.Tags), config.MaxEndpoints, maxTags)
	case i.Cost != nil && (*i.Cost < 0 || *i.Cost > maxCost):
		err = fmt.Errorf("the cost is %d; use from 0 to %d", *i.Cost, maxCost)
	case i.Relationship == tipp.Host && (i.Cost != nil || len(i.Tags) > 0):
		err = errors.New("a host's link has no cost and no tags; leave them out")
	case request.LossLimit != nil && !request.Protected:
		err = errors.New("only a protected tunnel has a loss limit; add --protected, or leave it out")
	case request.Protected:
		i.LossLimit = *cmp.Or(request.LossLimit, new(protect.DefaultLimit))
		err = protect.CheckLimit(i.LossLimit)
	}
	i.Expires = time.Now().Add(lifetime).Round(0)
	return i, err
}

// invite replaces any open invitation for the name.
func (r *router) invite(kept invitation, addresses []config.Endpoint) (none api.Invited, err error) {
	if err := r.mayAgree(kept.Agreement); err != nil {
		return none, err
	}
	i := overlay.Invitation{From: r.domain, To: kept.Name, As: kept.Relationship, Key: keys.PublicOf(r.config.Key), Expires: kept.Expires.Unix(), LossLimit: kept.LossLimit}
	if i.Addresses, err = r.dialledAt(addresses); err != nil {
		return none, err
	} else if first := i.Addresses[0]; i.As == tipp.Host {
		if i.Addresses = slices.DeleteFunc(i.Addresses, r.onLAN); len(i.Addresses) == 0 {
			return none, api.Errorf(http.StatusConflict, "%s is in the LAN's prefix, which a host reaches through the tunnel itself; give an IPv4 address, or one on an uplink", first)
		}
	}
	_, _ = rand.Read(i.Secret[:]) // never fails
	kept.Digest = i.Secret.Digest()
	name, open := string(kept.Name.Fold()), r.openInvitations()
	open[name] = kept
	changes := []store.Change{store.Clear(invitationBucket)}
	for name, i := range open {
		changes = append(changes, store.Put(invitationBucket, name, i))
	}
	if err := r.tunnels.node.Listen(r.config.Tunnels.Port, r.redeem); err != nil {
		return none, err
	} else if err := r.db.Write(changes...); err != nil {
		return none, err
	}
	r.tunnels.invited = open
	r.log.Info("invitation made", "name", kept.Name, "as", kept.Relationship, "expires", kept.Expires)
	return api.Invited{Name: kept.Name, Relationship: kept.Relationship, Addresses: i.Addresses, Expires: kept.Expires, Invitation: i.Encode()}, nil
}

// dialledAt returns the addresses that were asked for, or else those configured, or else the machine's.
func (r *router) dialledAt(asked []config.Endpoint) (addresses []config.Endpoint, err error) {
	if len(asked) == 0 {
		asked = r.config.Tunnels.Addresses
	}
	if len(asked) == 0 {
		asked = overlay.PublicAddresses(func(addr netip.Addr) bool {
			return slices.ContainsFunc(r.speaker.Chains(), func(c tipp.Chain) bool { return addr == addressing.BorderAddress(c.Prefix) })
		})
	}
	if len(asked) == 0 {
		return nil, api.Errorf(http.StatusConflict, "this machine has no public address; say with --address where it can be dialled, and forward UDP port %d to it", r.config.Tunnels.Port)
	}
	for _, e := range asked {
		addresses = append(addresses, e.WithPort(r.config.Tunnels.Port))
	}
	return addresses, nil
}

func (r *router) onLAN(e config.Endpoint) bool {
	address, _ := netip.ParseAddrPort(string(e)) // a name is in no prefix
	return slices.ContainsFunc(r.speaker.Chains(), func(c tipp.Chain) bool { return addressing.LAN(c.Prefix, r.config.SlotBits).Contains(address.Addr()) })
}

func (r *router) openInvitations() map[string]invitation {
	open := maps.Clone(r.tunnels.invited)
	maps.DeleteFunc(open, func(_ string, i invitation) bool { return time.Now().After(i.Expires) })
	return open
}

// mayAgree checks that a tunnel has a name, a key and a slot to itself.
func (r *router) mayAgree(a overlay.Agreement) error {
	refuse := func(format string, args ...any) error { return api.Errorf(http.StatusConflict, format, args...) }
	customers, others := 0, r.openInvitations()
	delete(others, string(a.Name.Fold()))
	for _, n := range r.neighbours {
		if n.customer && !n.Name.Is(a.Name) {
			customers++
		}
	}
	for _, other := range r.tunnels.agreed {
		if other.Name.Is(a.Name) {
			return refuse(`%s already has a tunnel to %s; to replace it, first run "nira tunnel end %[2]s" there`, r.domain, other.Name)
		} else if other.Key == a.Key {
			return refuse(`%s already has a tunnel to this key; each end needs its own, from "nira keys create"`, r.domain)
		}
	}
	switch {
	case r.config.Names()[a.Name.Fold()]:
		return refuse("the name %s is in the configuration of %s; choose another, or take it out and reload", a.Name, r.domain)
	case len(r.tunnels.agreed)+len(others) >= maxTunnels:
		return refuse("%s has %d tunnels and invitations, which is the limit; end one", r.domain, maxTunnels)
	case a.Relationship == tipp.Customer && customers+1 >= 1<<r.config.SlotBits:
		return refuse("%s has no slot for another customer; end a contract, or raise slot_bits, which renumbers them all", r.domain)
	}
	return nil
}

// redeem is called by the listener. Its error goes to whoever has dialled.
func (r *router) redeem(secret overlay.Secret, key keys.Public) error {
	digest, known := secret.Digest(), false
	var name string
	// A stranger's guess must not cost new tables, as settling would.
	if err := r.loop.Call(func() {
		for n, i := range r.openInvitations() {
			if i.Digest == digest {
				name, known = n, true
			}
		}
	}); err != nil {
		return errStopping
	}
	spent := errors.New("the invitation has been used, has expired, or was withdrawn; ask for a new one")
	if !known {
		return spent
	}
	return r.settle(func() error {
		i := r.tunnels.invited[name]
		if i.Key = key; i.Digest != digest {
			return spent
		}
		return r.agree(i.Agreement)
	})
}

// agree spends any invitation for the name, in the write that stores the tunnel.
func (r *router) agree(a overlay.Agreement) error {
	if err := r.mayAgree(a); err != nil {
		return err
	}
	name, agreed := string(a.Name.Fold()), maps.Clone(r.tunnels.agreed)
	agreed[name] = a
	err := r.changeTunnels(agreed, store.Put(tunnelBucket, name, a), store.Delete(invitationBucket, name))
	if _, stored := r.tunnels.agreed[name]; stored {
		delete(r.tunnels.invited, name)
		r.log.Info("tunnel agreed", "name", a.Name, "as", a.Relationship, "key", a.Key, "interface", a.Interface)
	}
	return err
}

func (r *router) serveAccept(c *gin.Context) (any, error) {
	request, err := api.Read[api.Accept](c, "invitation")
	if err != nil {
		return nil, err
	}
	i, err := overlay.ParseInvitation(request.Invitation)
	switch {
	case err != nil:
	case i.As == tipp.Host:
		err = fmt.Errorf("the invitation is for a host, and this is a border; accept it on %s, or ask for one without --host", i.To)
	case !i.To.Is(r.domain):
		err = fmt.Errorf(`the invitation is for %s, and this is %s; ask %s to run "nira tunnel invite %[2]s"`, i.To, r.domain, i.From)
	default:
		err = i.Redirect(request.Addresses)
	}
	if err != nil {
		return nil, api.Errorf(http.StatusBadRequest, "%v", err)
	}
	a := i.Agreement(overlay.NewInterface())
	if err := r.settle(func() error { return r.mayAgree(a) }); err != nil {
		return nil, err
	} else if err := overlay.Redeem(c.Request.Context(), r.running.Load().Key, i); err != nil {
		return nil, api.Errorf(http.StatusConflict, "%v", err)
	}
	var made api.Tunnel
	err = r.settle(func() error { err := r.agree(a); made = r.describeTunnel(a); return err })
	return made, err
}

func (r *router) endTunnel(name addressing.Domain) (api.Tunnel, error) {
	t, key := &r.tunnels, string(name.Fold())
	a, agreed := t.agreed[key]
	if i, invited := t.invited[key]; invited {
		a = i.Agreement
	} else if !agreed {
		var known addressing.Path
		for _, other := range r.describeTunnels() {
			known = append(known, other.Name)
		}
		return api.Tunnel{}, api.Errorf(http.StatusNotFound, "there is no tunnel or invitation for %.70q; %s", name, textfile.Suggest(name, known, `see "nira tunnel list"`))
	}
	rest := maps.Clone(t.agreed)
	delete(rest, key)
	if err := r.db.Write(store.Delete(invitationBucket, key)); err != nil {
		return api.Tunnel{}, err
	}
	delete(t.invited, key)
	r.log.Info("ending a tunnel", "name", a.Name)
	return api.Tunnel{Name: a.Name, Relationship: a.Relationship, State: "ended"}, r.changeTunnels(rest, store.Delete(tunnelBucket, key))
}

func (r *router) describeTunnels() []api.Tunnel {
	all := []api.Tunnel{}
	for _, a := range r.tunnels.agreed {
		all = append(all, r.describeTunnel(a))
	}
	for _, i := range r.openInvitations() {
		all = append(all, api.Tunnel{Name: i.Name, Relationship: i.Relationship, State: "invited", Expires: i.Expires, LossLimit: i.LossLimit})
	}
	slices.SortFunc(all, func(a, b api.Tunnel) int { return a.Name.Compare(b.Name) })
	return all
}

func (r *router) describeTunnel(a overlay.Agreement) api.Tunnel {
	s := r.tunnels.node.State(a.Key)
	return api.Tunnel{
		Name: a.Name, Relationship: a.Relationship, State: string(api.StateOf(s.Up)), Reason: s.Reason,
		Interface: a.Interface, Addresses: a.Addresses, Remote: s.Remote, Since: s.Since, RTT: api.Milliseconds(s.RTT),
		LossLimit: a.LossLimit, Protection: s.Protection,
	}
}
