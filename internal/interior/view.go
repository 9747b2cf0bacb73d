// Package interior is a domain of many routers, after Partridge and others, FIRE (2000). A
// Router floods signed advertisements, and finds the way to each other router. What
// the borders tell each other travels in those as Items. docs/interior.md specifies it.
package interior

import (
	"net/netip"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/algorithm"
)

// Kind is what an item is about. A router's certificate says which it may advertise.
type Kind string

// The kinds that a border shares.
const (
	// Neighbour is an adjacent domain, by its folded name.
	Neighbour Kind = "neighbour"
	// LAN is the domain's own hosts, and has no name.
	LAN Kind = "lan"
	// External is a route from outside, by its prefix.
	External Kind = "external"
)

// Item names one advertisement of a router.
type Item struct {
	Kind Kind
	Name string
}

// NextHop is an adjacent router.
type NextHop struct {
	Interface string
	Address   netip.Addr // link-local
}

// Routes has the next hop to each other router that can be reached, by its folded name.
type Routes map[addressing.Domain]NextHop

// View is what a router knows at one time. It is never modified, and shares with the last what has not changed.
type View struct {
	// Ready means that the router has synchronised with its neighbours, or has waited long enough for them.
	Ready bool
	// Shared has the items of each other router, by its folded name, even while that cannot be reached.
	Shared map[addressing.Domain]map[Item][]byte
	// Snapshot has only what can be reached.
	Snapshot *algorithm.Snapshot
	Shortest Routes
	// Hops has each first step that a table for Snapshot may take.
	Hops map[algorithm.Hop]NextHop
	// Reports has what each router last gave SetReport, ours too, even while it cannot be reached.
	Reports map[addressing.Domain][]byte
	// Configuration is nil until an operator has injected one.
	Configuration *Configuration
}

// Filter selects packets by their IP header. A field that is not set matches any.
type Filter struct {
	Source, Destination netip.Prefix
	DSCP, Protocol      *int
}

// Class is traffic that has a table of its own. Of several, the first with a filter that matches has a packet.
type Class struct {
	Name    string
	Filters []Filter
	// Routes has every router that Shortest has.
	Routes Routes
}
