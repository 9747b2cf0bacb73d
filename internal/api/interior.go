package api

import (
	"net/netip"

	"github.com/nira/nira/algorithm"
)

// Interior is what a router knows of the others in its domain. Names are folded.
type Interior struct {
	Router string `json:"router"`
	Ready  bool   `json:"ready"`
	// Configuration is the serial of the operator's.
	Configuration uint64              `json:"configuration,omitempty"`
	Warnings      []string            `json:"warnings,omitempty"`
	Routers       []InteriorRouter    `json:"routers"`
	Links         []InteriorLink      `json:"links"`
	Interfaces    []InteriorInterface `json:"interfaces"`
	Rejected      []Rejection         `json:"rejected"`
}

// InteriorRouter is a router whose advertisements are held, or a LAN.
type InteriorRouter struct {
	Name      string `json:"name"`
	Network   bool   `json:"network,omitempty"`
	Reachable bool   `json:"reachable"`
	// Interface is that of the shortest path.
	Interface      string               `json:"interface,omitempty"`
	Properties     algorithm.Properties `json:"properties,omitempty"`
	Authority      string               `json:"authority,omitempty"`
	Advertisements int                  `json:"advertisements,omitempty"`
	Buffered       int                  `json:"buffered_bytes,omitempty"`
	Buffer         int                  `json:"buffer_bytes,omitempty"`
}

// InteriorLink is one direction of a link that both ends confirm.
type InteriorLink struct {
	From       string               `json:"from"`
	To         string               `json:"to"`
	Interface  string               `json:"interface,omitempty"`
	Properties algorithm.Properties `json:"properties,omitempty"`
}

// InteriorInterface is one of ours.
type InteriorInterface struct {
	Name        string              `json:"name"`
	Up          bool                `json:"up"`
	Shared      bool                `json:"shared,omitempty"`
	Designated  string              `json:"designated,omitempty"`
	Backup      string              `json:"backup,omitempty"`
	Adjacencies []InteriorAdjacency `json:"adjacencies"`
}

// InteriorAdjacency is a router on one of our interfaces.
type InteriorAdjacency struct {
	Router  string     `json:"router"`
	Address netip.Addr `json:"address,omitzero"`
	// State is up, synchronising, restarting, send_only, receive_only, damped or down.
	State string  `json:"state"`
	RTT   float64 `json:"rtt_ms,omitempty"`
	// Reason is why its last session ended, while it has none.
	Reason string `json:"reason,omitempty"`
}
