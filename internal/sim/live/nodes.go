package live

import (
	"context"
	"net/http"
	"net/netip"
	"strings"

	"github.com/gin-gonic/gin"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/fib"
	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/tipp"
)

// This file is the part of each daemon's API that the simulator has.

// pingBacklog is how many lines a reader may fall behind.
const pingBacklog = 1024

func (n *Internet) locked(f func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	f()
}

func (n *Internet) handlerOf(at *node) http.Handler {
	role, status := "agent", n.hostStatus
	if at.speaker != nil {
		role, status = "border", n.borderStatus
	}
	r := api.NewRouter(role+" in the simulator", func(context.Context) (s api.Status, _ error) {
		n.locked(func() { s = status(at) })
		return s, nil
	})
	if at.speaker != nil {
		r.V1.GET("/lookup", api.HandleLookup(func(src, dst netip.Addr) (l api.Lookup, _ error) {
			n.locked(func() { l = fib.Explain(n.tablesOf(at), src, dst) })
			return l, nil
		}))
		return r
	}
	r.V1.GET("/routes/:name", n.named(at, (*talk).survey))
	r.V1.PUT("/choices/:name", n.named(at, (*talk).choose))
	r.V1.GET("/ping/:name", n.named(at, (*talk).servePing))
	return r
}

func (d *node) status(role string, address func(netip.Prefix) netip.Addr) api.Status {
	s := api.NewStatus(role, d.speaker.Chains(), d.speaker.UpGraph(), address)
	for i, c := range d.speaker.Chains() {
		s.Addresses[i].Verified = d.verified(c)
	}
	return s
}

func (n *Internet) borderStatus(d *node) api.Status {
	s := d.status("border", addressing.BorderAddress)
	s.Name, s.Forwarding, s.Tables = string(d.Name), "simulated", fib.List(n.tablesOf(d))
	for _, status := range d.speaker.Neighbours() {
		s.Neighbours = append(s.Neighbours, api.NewNeighbour(status, "", ""))
	}
	for _, other := range n.nodes {
		if w := d.wires[other.Name.Fold()]; w != nil && d.Core && other.Core {
			s.Neighbours = append(s.Neighbours, api.Neighbour{Name: other.Name, Relationship: "core", State: api.StateOf(!w.noticed)})
		}
	}
	for _, h := range d.hosts {
		s.Hosts = append(s.Hosts, api.Host{Name: h.Name, Block: h.block})
	}
	return s
}

func (n *Internet) hostStatus(h *node) api.Status {
	s := h.home.status("agent", h.address)
	s.Name = h.FullName
	s.Neighbours = []api.Neighbour{{Name: h.home.Name, Relationship: string(tipp.Border), State: api.StateOf(!n.between(h.Name, h.home.Name).noticed)}}
	for _, t := range n.talks {
		if t.from != h {
			continue
		}
		listed := api.Channel{Name: t.to.FullName, Ours: true, Paths: []addressing.Path{}}
		for _, route := range t.chooser.Carriers() {
			listed.Paths = append(listed.Paths, route.Path)
		}
		if s.Channels = append(s.Channels, listed); !t.rule.IsZero() {
			s.Choices = append(s.Choices, api.ChoiceOf(t.to.FullName, t.rule))
		}
	}
	return s
}

func (n *Internet) named(from *node, handle func(*talk, *gin.Context) (any, error)) gin.HandlerFunc {
	return api.Handle(func(c *gin.Context) (any, error) {
		label, _, _ := strings.Cut(c.Param("name"), ".")
		to := n.byName[addressing.Domain(label).Fold()]
		if to == nil || to.home == nil || label != c.Param("name") && !strings.EqualFold(to.FullName, c.Param("name")) {
			return nil, api.Errorf(http.StatusNotFound, "unknown name %.70q: the topology has no such host; check the spelling", c.Param("name"))
		}
		var t *talk
		n.locked(func() { t = n.talk(from, to) })
		return handle(t, c)
	})
}

func (t *talk) survey(c *gin.Context) (any, error) {
	var routes *api.Routes
	var surveyed func() bool
	t.locked(func() {
		start := t.now()
		t.chooser.Survey(start)
		t.step()
		surveyed = func() bool { return t.chooser.Surveyed(start) }
	})
	for routes == nil && loop.Sleep(c.Request.Context(), tick) {
		t.locked(func() {
			if surveyed() {
				routes = new(t.describe())
			}
		})
	}
	return routes, c.Request.Context().Err()
}

func (t *talk) choose(c *gin.Context) (any, error) {
	asked, err := api.Read[api.Choice](c, "choice")
	if err != nil {
		return nil, err
	}
	rule := asked.Rule()
	if rule.Source = "the choice"; rule.Validate() != nil {
		return nil, api.Errorf(http.StatusBadRequest, "%v", rule.Validate())
	} else if rule.Redundant || rule.Sealed {
		return nil, api.Errorf(http.StatusConflict, "the simulator has no redundant or sealed mode; try it in a lab")
	}
	t.locked(func() {
		t.rule = rule
		t.chooser.SetPolicy(choice.Policy{rule})
	})
	return t.survey(c)
}

func (t *talk) servePing(c *gin.Context) (any, error) {
	count, interval, err := api.ReadPing(c)
	if err != nil {
		return nil, err
	}
	p := &ping{talk: t, lines: make(chan api.Ping, pingBacklog)}
	t.locked(func() {
		route, _ := t.chooser.Active()
		t.pings[p], p.start = true, t.clock.Now()
		p.moved(&choice.Switch{To: route})
		p.request(count, interval)
	})
	defer t.locked(func() { delete(t.pings, p) })
	api.Relay(c, p.lines)
	return nil, nil
}
