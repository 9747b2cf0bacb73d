package api

import (
	"net/netip"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/tipp"
)

// Routes is every route to a name, the most preferred first.
type Routes struct {
	Choice
	Routes []Route `json:"routes"`
	// Problem is set when no route works, and says why.
	Problem string `json:"problem,omitempty"`
}

// Choice is what the user asks of the routes to a name.
type Choice struct {
	Name  string          `json:"name"`
	Via   addressing.Path `json:"via,omitempty"`
	Avoid addressing.Path `json:"avoid,omitempty"`
}

// Route is a way to a name.
type Route struct {
	Path addressing.Path `json:"path"`
	// Partial means that the name publishes no chain, so Path is only our half.
	Partial bool       `json:"partial,omitempty"`
	Src     netip.Addr `json:"src"`
	Dst     netip.Addr `json:"dst"`
	State   tipp.State `json:"state"`
	Active  bool       `json:"active"`
	// RTT is null until the route has answered.
	RTT      *float64 `json:"rtt_ms"`
	Avoided  bool     `json:"avoided,omitempty"`
	Failures int      `json:"failures,omitempty"`
	Reason   string   `json:"reason,omitempty"`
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
