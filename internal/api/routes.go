package api

import (
	"math"
	"net/netip"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/exposure"
	"github.com/nira/nira/tipp"
)

// Routes is every route to a name, the most preferred first.
type Routes struct {
	Choice
	// Identity is set if the name has an agent.
	Identity netip.Addr `json:"identity,omitzero"`
	// KeyTrust says why its key is believed, if it has one.
	KeyTrust string  `json:"key_trust,omitempty"`
	Profile  string  `json:"profile,omitempty"`
	Routes   []Route `json:"routes"`
	// SealedBy names each rule that has the channel sealed, be it this host's or the peer's.
	SealedBy []string `json:"sealed_by,omitempty"`
	// Why says why the active route won.
	Why string `json:"why,omitempty"`
	// Unknown has the domains of this host's rules that no route crosses.
	Unknown addressing.Path `json:"unknown_domains,omitempty"`
	// Refused has the ports that the peer has lately refused this host.
	Refused []exposure.Ports `json:"refused,omitempty"`
	// Problem is set when no route works, and says why.
	Problem string `json:"problem,omitempty"`
	// Segments are the name's. Down has the links that either host knows to have failed.
	Segments []Segment   `json:"segments,omitempty"`
	Down     []tipp.Link `json:"down_links,omitempty"`
	// Suspects are this host's own guess at why routes have failed, the likeliest first.
	Suspects []Suspect `json:"suspects,omitempty"`
}

// Suspect is a domain, or else a link.
type Suspect struct {
	Domain addressing.Domain `json:"domain,omitempty"`
	Link   tipp.Link         `json:"link,omitzero"`
	// Suspicion is from 0 to 1.
	Suspicion float64 `json:"suspicion"`
}

func thousandths(share float64) float64 { return math.Round(share*1000) / 1000 }

// Segment is one of a name's addresses, and its chain.
type Segment struct {
	Address  netip.Addr        `json:"address"`
	Path     addressing.Path   `json:"path,omitempty"`
	Peer     addressing.Domain `json:"peer,omitempty"`
	Transit  addressing.Domain `json:"transit,omitempty"`
	Priority int               `json:"priority"`
	Verified bool              `json:"verified,omitempty"`
	// Down is what the host has published.
	Down bool `json:"down,omitempty"`
}

// NewRoutes describes what a chooser knows of the routes to some ends, for a host with an MTU.
func NewRoutes(chosen Choice, chooser *choice.Chooser, ends []choice.End, down []tipp.Link, mtu int) Routes {
	routes := Routes{Choice: chosen, Why: chooser.Why(), Routes: []Route{}, Down: down}
	for _, r := range chooser.Routes() {
		route := Route{
			Path: r.Path, Partial: r.Partial, AcrossCore: r.AcrossCore, Transit: r.Transit, Src: r.Pair().Src, Dst: r.Pair().Dst, State: r.State, Active: r.Active, Verified: r.Verified,
			Loss: thousandths(r.Loss), Suspicion: thousandths(r.Suspicion), Failures: r.Failures, Cost: r.Cost, Risk: r.Risk, MTU: min(r.MTU, mtu), Tags: r.Tags, Forbidden: r.Forbidden, Reason: r.Reason,
		}
		if r.State == tipp.Up {
			route.RTT = new(Milliseconds(r.RTT))
		}
		routes.Routes = append(routes.Routes, route)
	}
	for _, s := range chooser.Suspects() {
		routes.Suspects = append(routes.Suspects, Suspect{s.Domain, s.Link, thousandths(s.Suspicion)})
	}
	for _, end := range ends {
		segment := Segment{Address: end.Addr, Path: end.Path, Peer: end.Peer, Priority: end.Priority, Verified: end.Verified}
		if end.Way != nil {
			segment.Transit = end.Way.At
		}
		routes.Segments = append(routes.Segments, segment)
	}
	return routes
}

// Choice is what the user asks of the routes to a name.
type Choice struct {
	Name      string          `json:"name"`
	Route     addressing.Path `json:"route,omitempty"`
	Via       addressing.Path `json:"via,omitempty"`
	Avoid     addressing.Path `json:"avoid,omitempty"`
	Verified  bool            `json:"verified,omitempty"`
	Redundant bool            `json:"redundant,omitempty"`
	Sealed    bool            `json:"sealed,omitempty"`
	Gamma     *float64        `json:"gamma,omitempty"`
}

// Resolution is the address that programs get for a name.
type Resolution struct {
	Name    string     `json:"name"`
	Address netip.Addr `json:"address"`
	// Agent means that it is an identity, so connections to it outlive their route.
	Agent bool `json:"agent"`
}

// Binding puts the calling process under a profile or a rule; or, given a
// protocol and a port, the caller's socket.
type Binding struct {
	Profile  string      `json:"profile,omitempty"`
	Rule     choice.Rule `json:"rule,omitzero"`
	Protocol string      `json:"protocol,omitempty"`
	Port     uint16      `json:"port,omitempty"`
	// Listen applies it to the connections that come in, too.
	Listen bool `json:"listen,omitempty"`
}

// Bound answers a Binding.
type Bound struct {
	// Unknown has the domains of a program's rule that no known route crosses.
	Unknown addressing.Path `json:"unknown_domains,omitempty"`
}

// Route is a way to a name.
type Route struct {
	Path addressing.Path `json:"path"`
	// Partial means that the name publishes no chain, so Path is only our half.
	Partial bool `json:"partial,omitempty"`
	// AcrossCore means that BGP may add domains that Path does not list.
	AcrossCore bool `json:"across_core,omitempty"`
	// Transit is the domain that carries it through a valley.
	Transit addressing.Domain `json:"transit,omitempty"`
	Src     netip.Addr        `json:"src"`
	Dst     netip.Addr        `json:"dst"`
	State   tipp.State        `json:"state"`
	Active  bool              `json:"active"`
	// Verified means that every domain of Path has signed its part.
	Verified bool `json:"verified"`
	// Unverified says why not.
	Unverified string `json:"unverified,omitempty"`
	// RTT is null unless the route is up.
	RTT *float64 `json:"rtt_ms"`
	// Loss is the share of recent probes that were lost, from 0 to 1.
	Loss float64 `json:"loss"`
	// Suspicion is from 0 to 1, and comes of the routes that have failed lately.
	Suspicion float64  `json:"suspicion"`
	Failures  int      `json:"failures"`
	Cost      uint64   `json:"cost"`
	Risk      uint64   `json:"risk"`
	MTU       int      `json:"mtu"`
	Tags      []string `json:"tags,omitempty"`
	// Forbidden names the hard rule that forbids it, if one does.
	Forbidden string `json:"forbidden,omitempty"`
	Reason    string `json:"reason,omitempty"`
}

// Milliseconds converts a time for JSON, to the microsecond.
func Milliseconds(d time.Duration) float64 { return float64(d.Microseconds()) / 1000 }

// Trace is the result of a traceroute.
type Trace struct {
	Name    string          `json:"name"`
	Path    addressing.Path `json:"path"`
	Src     netip.Addr      `json:"src"`
	Dst     netip.Addr      `json:"dst"`
	Hops    []Hop           `json:"hops"`
	Reached bool            `json:"reached"`
}

// Hop is a step of a Trace. One that did not answer has only its number.
type Hop struct {
	Hop     int        `json:"hop"`
	Address netip.Addr `json:"address,omitzero"`
	// Domain is what the router there calls itself.
	Domain addressing.Domain `json:"domain,omitempty"`
	RTT    float64           `json:"rtt_ms,omitempty"`
	Error  string            `json:"error,omitempty"`
}

// Rule returns the choice as a rule.
func (c Choice) Rule() choice.Rule {
	return choice.Rule{Route: c.Route, Prefer: choice.Terms{Domains: c.Via}, Avoid: choice.Terms{Domains: c.Avoid}, Verified: c.Verified, Redundant: c.Redundant, Sealed: c.Sealed, Gamma: c.Gamma}
}

// ChoiceOf undoes Rule.
func ChoiceOf(name string, rule choice.Rule) Choice {
	return Choice{Name: name, Route: rule.Route, Via: rule.Prefer.Domains, Avoid: rule.Avoid.Domains, Verified: rule.Verified, Redundant: rule.Redundant, Sealed: rule.Sealed, Gamma: rule.Gamma}
}
