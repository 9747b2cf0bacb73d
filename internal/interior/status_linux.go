package interior

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/interior/discovery"
	"github.com/nira/nira/internal/interior/node"
	"github.com/nira/nira/internal/interior/ports"
)

// expiryNotice is how long before its certificate ends that a router warns of it.
const expiryNotice = 30 * 24 * time.Hour

// Status waits for Run.
func (r *Router) Status() api.Interior {
	s := api.Interior{Router: string(r.name), Routers: []api.InteriorRouter{}, Links: []api.InteriorLink{}, Interfaces: []api.InteriorInterface{}, Rejected: r.rejections.list()}
	_ = r.loop.Call(func() { // a router that has stopped knows nothing
		s.Ready, s.Warnings = r.View().Ready, slices.Sorted(maps.Values(r.problems))
		if c := r.View().Configuration; c != nil {
			s.Configuration = c.Serial
		}
		r.describeMap(&s)
		for _, l := range r.node.Links {
			s.Interfaces = append(s.Interfaces, r.describeLink(l))
		}
	})
	if id, err := r.config.Verifier.Identify(r.config.Signer.Certificate.DER()); err == nil && time.Until(id.Expires) < expiryNotice {
		s.Warnings = append(s.Warnings, fmt.Sprintf("the others refuse this router's certificate after %s; issue another, and restart", id.Expires.Format(time.DateOnly)))
	}
	return s
}

func (r *Router) describeMap(s *api.Interior) {
	g, routers := r.node.Graph(), map[string]api.InteriorRouter{}
	for _, n := range g.Snapshot.Nodes {
		routers[n.Name] = api.InteriorRouter{Name: n.Name, Network: n.Network, Reachable: true, Properties: n.Properties, Interface: r.View().Shortest[addressing.Domain(n.Name)].Interface}
	}
	for _, u := range r.node.Flood.Usage() {
		router := routers[string(u.Router)]
		router.Name, router.Authority, router.Advertisements, router.Buffered, router.Buffer = string(u.Router), string(u.Root), u.Adverts, u.Bytes, u.Limit
		routers[router.Name] = router
	}
	s.Routers = slices.SortedFunc(maps.Values(routers), func(a, b api.InteriorRouter) int { return cmp.Compare(a.Name, b.Name) })
	for i, l := range g.Snapshot.Links {
		s.Links = append(s.Links, api.InteriorLink{From: g.Snapshot.Nodes[l.From].Name, To: g.Snapshot.Nodes[l.To].Name, Interface: g.Exits[i].Port, Properties: l.Properties})
	}
}

func (r *Router) describeLink(l discovery.Link) api.InteriorInterface {
	i := api.InteriorInterface{Name: l.Name, Up: l.Up, Shared: l.Shared, Designated: string(l.Designated.Router), Backup: string(l.Backup.Router), Adjacencies: []api.InteriorAdjacency{}}
	for _, a := range l.Adjacencies {
		name := node.Session{Port: l.Name, To: a.End, Address: a.Address, Boot: a.Boot}
		described := api.InteriorAdjacency{Router: string(a.Router), Address: a.Address, State: stateOf(a, r.node.Synchronised(name))}
		if s := r.sessions[name]; s != nil && s.conn == nil {
			described.Reason = s.reason
		}
		if a.TwoWay {
			described.RTT = r.node.Discovery.RoundTrip(l.Name, a.End).Seconds() * 1000
		}
		i.Adjacencies = append(i.Adjacencies, described)
	}
	return i
}

func stateOf(a discovery.Adjacency, synchronised bool) string {
	switch {
	case a.Damped:
		return "damped"
	case a.Absent:
		return "restarting"
	case a.TwoWay && synchronised:
		return "up"
	case a.TwoWay:
		return "synchronising"
	case a.Sends:
		return "send_only"
	case a.Hears:
		return "receive_only"
	}
	return "down"
}

// Measurement is all that an applet may know of an interface.
type Measurement struct {
	ports.Counters
	Up  bool
	MTU int
	// RoundTrip is to the adjacent router, and on a LAN to the farthest. It is 0 if none answers.
	RoundTrip time.Duration
}

// Measure reads one of the interior's interfaces.
func (r *Router) Measure(device string) (m Measurement, err error) {
	at := slices.Index(r.Interfaces(), device)
	if at < 0 {
		return m, fmt.Errorf("%.20q is not an interface of the interior; use one of %v", device, r.Interfaces())
	} else if m.Counters, err = r.ports.Counters(device); err != nil {
		return m, err
	}
	err = r.loop.Call(func() {
		m.Up, m.MTU = r.node.Links[at].Up, r.devices[device].MTU
		for _, a := range r.node.Links[at].Adjacencies {
			m.RoundTrip = max(m.RoundTrip, r.node.Discovery.RoundTrip(device, a.End))
		}
	})
	return m, err
}
