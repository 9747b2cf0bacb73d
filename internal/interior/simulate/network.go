// Package simulate runs the routers of an interior on a virtual clock. They are the daemon's own
// nodes; only the wires, the sessions and the kernels' echoes are made up.
package simulate

import (
	"crypto/ed25519"
	"fmt"
	"net/netip"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/deadline"
	"github.com/nira/nira/internal/interior/advert"
	"github.com/nira/nira/internal/interior/discovery"
	"github.com/nira/nira/internal/interior/flood"
	"github.com/nira/nira/internal/interior/node"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/trust"
)

const (
	domain = "simulated"
	// delay is that of every wire.
	delay = time.Millisecond
	grace = 2 * time.Minute
)

type network struct {
	now         time.Time
	authorities []*trust.Authority
	verifier    verifier
	routers     []*router
	// inFlight arrives after one delay.
	inFlight []func()
	adverts  int // that have been sent
}

type router struct {
	name   addressing.Domain
	signer *advert.Signer
	ends   []*end
	// node is nil while the daemon is away, and the kernel answers unless the router is off.
	node     *node.Node
	off      bool
	behind   bool          // with its reading
	skew     time.Duration // of its clock
	due      time.Time
	followed int
	sessions map[node.Session]*session

	bodies   map[addressing.Domain]map[advert.Topic][]byte
	rejected map[trust.Fault]int
	// drops makes it pass on nothing but its own adverts.
	drops bool
}

// end is an interface, with the others on its wire.
type end struct {
	discovery.Port
	router  *router
	address netip.Addr
	others  []*end
	// deaf has those whose frames do not arrive here.
	deaf map[*end]bool
}

// verifier checks each advert's signature once for all the routers.
type verifier struct {
	*advert.Verifier
	verdicts map[*advert.Advert]error
}

func (v verifier) Genuine(a *advert.Advert, id *advert.Identity) error {
	err, known := v.verdicts[a]
	if !known {
		err = v.Verifier.Genuine(a, id)
		v.verdicts[a] = err
	}
	return err
}

// newNetwork makes an authority for each share.
func newNetwork(shares ...advert.Authority) (*network, error) {
	n := &network{now: time.Now()}
	for i := range shares {
		_, key, _ := ed25519.GenerateKey(nil) // never fails
		a, err := trust.NewAuthority(addressing.Domain(fmt.Sprint("authority", i)), key, netip.Prefix{}, n.now.AddDate(1, 0, 0))
		if err != nil {
			return nil, err
		} else if shares[i].Roots, err = shares[i].Roots.With(a.Certificate); err != nil {
			return nil, err
		}
		n.authorities = append(n.authorities, a)
	}
	n.verifier = verifier{advert.NewVerifier(domain, shares), map[*advert.Advert]error{}}
	return n, nil
}

func (n *network) issue(authority int, name addressing.Domain, rights trust.Rights) (*advert.Signer, error) {
	_, key, _ := ed25519.GenerateKey(nil) // never fails
	rights.Domain = domain
	c, err := n.authorities[authority].IssueInterior(name, keys.PublicOf(key), rights, n.now.AddDate(1, 0, 0))
	return &advert.Signer{Certificate: c, Key: key}, err
}

func (n *network) addRouter() (r *router, err error) {
	r = &router{name: addressing.Domain(fmt.Sprint("r", len(n.routers)))}
	n.routers = append(n.routers, r)
	r.signer, err = n.issue(0, r.name, trust.Rights{Role: trust.Router, Neighbours: []string{trust.AnyNeighbour}})
	return r, err
}

// join gives some routers, which have not started, a wire. With more than two it is a LAN.
func join(routers ...*router) (ends []*end) {
	for i, r := range routers {
		e := &end{router: r, address: netip.AddrFrom16([16]byte{0xfe, 0x80, 15: byte(i + 1)}), deaf: map[*end]bool{}}
		e.Port = discovery.Port{Name: fmt.Sprint("eth", len(r.ends)), Shared: len(routers) > 2}
		for _, other := range ends {
			e.others, other.others = append(e.others, other), append(other.others, e)
		}
		r.ends, ends = append(r.ends, e), append(ends, e)
	}
	return ends
}

func (r *router) end(name string) *end {
	for _, e := range r.ends {
		if e.Name == name {
			return e
		}
	}
	return nil
}

func (e *end) carrier() discovery.Carrier {
	return discovery.Carrier{Address: e.address, MAC: [6]byte{2, 5: e.address.As16()[15]}}
}

func (n *network) clock(r *router) time.Time { return n.now.Add(r.skew) }

// start runs a router's daemon afresh.
func (n *network) start(r *router) (err error) {
	r.off, r.due, r.followed, r.sessions = false, n.now, 0, map[node.Session]*session{}
	r.bodies, r.rejected = map[addressing.Domain]map[advert.Topic][]byte{}, map[trust.Fault]int{}
	c := node.Config{
		Discovery: discovery.Config{
			Router: r.name, Secret: r.signer.Key.Seed(), Grace: grace, MaxHoldDown: time.Minute,
			Send:   func(port string, b discovery.Beacon) { n.beacon(r.end(port), b) },
			Probe:  func(port string, to netip.Addr) { n.probe(r.end(port), to) },
			Behind: func() bool { return r.behind },
		},
		Flood: flood.Config{Signer: r.signer, Verifier: n.verifier, Grace: grace, Changed: r.note, Rejected: r.reject},
	}
	for _, e := range r.ends {
		c.Discovery.Ports = append(c.Discovery.Ports, e.Port)
	}
	if r.node, err = node.New(n.clock(r), c); err != nil {
		return err
	}
	for _, e := range r.ends {
		r.node.Discovery.SetCarrier(n.clock(r), e.Name, e.carrier())
	}
	return nil
}

func (r *router) note(from addressing.Domain, topic advert.Topic, body []byte) {
	if r.bodies[from] == nil {
		r.bodies[from] = map[advert.Topic][]byte{}
	}
	if r.bodies[from][topic] = body; body == nil {
		delete(r.bodies[from], topic)
	}
}

func (r *router) reject(_ addressing.Domain, err error) {
	if err != nil {
		r.rejected[trust.FaultOf(err)]++
	}
}

// deliver runs a function after one delay, if the router's daemon is there then.
func (n *network) deliver(r *router, arrive func()) {
	n.inFlight = append(n.inFlight, func() {
		if r.node != nil {
			r.due = n.now
			arrive()
		}
	})
}

func (n *network) beacon(from *end, b discovery.Beacon) {
	for _, to := range from.others {
		if r := to.router; !to.deaf[from] {
			n.deliver(r, func() { r.reject("", r.node.Discovery.Hear(n.clock(r), to.Name, from.router.name, b)) })
		}
	}
}

func (n *network) probe(from *end, address netip.Addr) {
	for _, to := range from.others {
		if to.address == address && !to.router.off && !to.deaf[from] && !from.deaf[to] {
			n.deliver(from.router, func() { from.router.node.Discovery.Answered(from.Name, address) })
		}
	}
}

// run moves the clock on.
func (n *network) run(d time.Duration) {
	for end := n.now.Add(d); n.now.Before(end); {
		arriving := n.inFlight
		n.inFlight = nil
		for _, arrive := range arriving {
			arrive()
		}
		next := end
		for _, r := range n.routers {
			if r.node != nil && !r.due.After(n.now) {
				n.turn(r)
			}
		}
		for _, r := range n.routers {
			if r.node != nil {
				next = deadline.Earliest(next, r.due)
			}
		}
		if soon := n.now.Add(delay); len(n.inFlight) > 0 || next.Before(soon) {
			next = soon
		}
		n.now = next
	}
}

// turn is one pass of the daemon's loop.
func (n *network) turn(r *router) {
	resumeAt := n.read(r)
	r.node.Advance(n.clock(r))
	if r.followed != r.node.OwnRevision {
		r.followed = r.node.OwnRevision
		n.matchSessions(r)
	}
	r.due = deadline.Earliest(resumeAt, r.node.Flush(n.clock(r)).Add(-r.skew))
}
