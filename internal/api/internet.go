package api

import "github.com/nira/nira/addressing"

// The kinds of node.
const (
	KindDomain = "domain"
	KindHost   = "host"
	KindNRLS   = "nrls"
)

// The faults of a link.
const (
	FaultCut    = "cut"
	FaultSilent = "silent"
)

// Internet is all of a lab, or of a simulated one.
type Internet struct {
	Nodes []Node `json:"nodes"`
	Wires []Wire `json:"links"`
}

// Node is a domain, a host or a name server.
type Node struct {
	Name addressing.Domain `json:"name"`
	Kind string            `json:"kind"`
	Core bool              `json:"core,omitempty"`
	// FullName is a host's, in NRLS.
	FullName  string `json:"full_name,omitempty"`
	Blackhole bool   `json:"blackhole,omitempty"`
	// Does is what a lab's blackhole does, in words.
	Does string `json:"does,omitempty"`
	// Stopped means that its daemon is not running.
	Stopped bool `json:"stopped,omitempty"`
}

// Wire is a link. A is the provider of a transit link, and the domain of a LAN.
type Wire struct {
	A addressing.Domain `json:"a"`
	B addressing.Domain `json:"b"`
	// Kind is transit, peering, core or lan.
	Kind  string `json:"kind"`
	Fault string `json:"fault,omitempty"`
}
