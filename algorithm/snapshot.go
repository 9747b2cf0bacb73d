// Package algorithm is for writing the routing algorithms of a domain's interior. An algorithm
// turns a Snapshot of the routers, links and their properties into one router's Table.
// docs/algorithms.md says how to build one as a WebAssembly module, and roll it out.
package algorithm

// Snapshot is what a router knows of its domain. Routers that know the same have the same one, but for Self.
type Snapshot struct {
	// Self is the place in Nodes of the router whose table is wanted.
	Self int
	// Nodes is in order of name, and Links in order of From and then To.
	Nodes []Node
	Links []Link
	// Parameters are what the operator has given the traffic class.
	Parameters Properties
}

// Node is a router, or a LAN that several share.
type Node struct {
	Name       string
	Network    bool
	Properties Properties
}

// Link carries packets in one direction, between two places in Nodes.
type Link struct {
	From, To   int
	Properties Properties
}

// Properties are by name. Each value is a float64, a bool or a string.
type Properties map[string]any

// Number returns a property, or the fallback if it is missing or is no number.
func (p Properties) Number(name string, fallback float64) float64 {
	if value, ok := p[name].(float64); ok {
		return value
	}
	return fallback
}

// Table has a Hop for each of Nodes.
type Table []Hop

// Hop is the first step towards a router. That for Self, a LAN, or a router that cannot be reached is None.
type Hop struct {
	// Link is a place in Links, of one from Self.
	Link int
	// Router is the place in Nodes of the next router: the link's far end, or one on the LAN that it leads to.
	Router int
}

// None returns the Hop that leads nowhere.
func None() Hop { return Hop{-1, -1} }
