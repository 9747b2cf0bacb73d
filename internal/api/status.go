// Package api is the HTTP and JSON interface that each daemon serves on a Unix
// socket: its types, the server, and the client.
package api

import (
	"net/netip"
	"slices"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/exposure"
	"github.com/nira/nira/internal/speaker"
	"github.com/nira/nira/tipp"
)

// Status is what a node knows. Each role fills its own part.
type Status struct {
	Role string `json:"role"`
	Name string `json:"name,omitempty"`
	Key  string `json:"key,omitempty"`
	// Problem is why the node can do nothing.
	Problem string `json:"problem,omitempty"`

	Trust    *Trust    `json:"trust,omitempty"`
	Interior *Interior `json:"interior,omitempty"`

	Addresses  []Address   `json:"addresses"`
	UpGraph    []Link      `json:"up_graph"`
	Neighbours []Neighbour `json:"neighbours"`

	Hosts      []Host `json:"hosts,omitempty"`
	Forwarding string `json:"forwarding,omitempty"`
	// Fallbacks say what XDP leaves to the kernel, and why.
	Fallbacks     []string       `json:"forwarding_fallbacks,omitempty"`
	Tables        *Tables        `json:"tables,omitempty"`
	Shares        []SharedLink   `json:"shares,omitempty"`
	Announcements []Announcement `json:"announcements,omitempty"`

	Identity netip.Addr `json:"identity,omitzero"`
	Channels []Channel  `json:"channels,omitempty"`
	Policy   *Policy    `json:"policy,omitempty"`
	Servers  []Server   `json:"servers,omitempty"`
	Choices  []Choice   `json:"choices,omitempty"`

	Zones []Zone `json:"zones,omitempty"`
}

// Address is one of a node's addresses, and the chain that it stands for.
type Address struct {
	Address netip.Addr `json:"address"`
	tipp.Chain
	// Cost, MTU and Tags are those of the whole chain.
	Cost  uint64     `json:"cost"`
	MTU   int        `json:"mtu"`
	Tags  []string   `json:"tags,omitempty"`
	State tipp.State `json:"state"`
	// Verified means that each domain on the chain has signed it. Unverified says why not, if the node has roots.
	Verified   bool   `json:"verified"`
	Unverified string `json:"unverified,omitempty"`
}

// SetVerified takes the result of checking the chain.
func (a *Address) SetVerified(err error, explain bool) {
	if a.Verified = err == nil; err != nil && explain {
		a.Unverified = err.Error()
	}
}

// Link is a link of the up-graph.
type Link struct {
	tipp.Link
	State tipp.State `json:"state"`
	// Forward and Back are the prefixes that can be reached across it.
	Forward []netip.Prefix `json:"forward,omitempty"`
	Back    []netip.Prefix `json:"back,omitempty"`
}

// BareStatus describes a node that holds no chains. Its lists are empty, and not null.
func BareStatus(role string) Status {
	return Status{Role: role, Addresses: []Address{}, UpGraph: []Link{}, Neighbours: []Neighbour{}}
}

// NewStatus describes a node that holds some chains.
func NewStatus(role string, chains []tipp.Chain, graph tipp.UpGraph, address func(netip.Prefix) netip.Addr) Status {
	s := BareStatus(role)
	seen := map[tipp.Link]bool{}
	for _, c := range chains {
		cost, mtu, tags := tipp.Total(c.Hops)
		c.Proof = ""
		s.Addresses = append(s.Addresses, Address{Address: address(c.Prefix), Chain: c, Cost: cost, MTU: mtu, Tags: tags, State: graph.SegmentState(c.Segment)})
		for _, l := range tipp.Links(c.Segment) {
			if folded := (tipp.Link{From: l.From.Fold(), To: l.To.Fold()}); !seen[folded] {
				seen[folded] = true
				record, _ := graph.Record(l)
				s.UpGraph = append(s.UpGraph, Link{l, graph.State(l), record.Forward, record.Back})
			}
		}
	}
	return s
}

// Neighbour is an adjacent domain, or a host's border.
type Neighbour struct {
	Name addressing.Domain `json:"name"`
	// Relationship is provider, customer, peer, core or border.
	Relationship string     `json:"relationship"`
	Interface    string     `json:"interface"`
	State        tipp.State `json:"state"`
	// Reason says why the link is down, or what else is wrong with it.
	Reason   string         `json:"reason,omitempty"`
	Slot     uint32         `json:"slot,omitempty"`
	Prefixes []netip.Prefix `json:"prefixes,omitempty"`
	Ends     time.Time      `json:"ends,omitzero"`
	Draining bool           `json:"draining,omitempty"`
	// Router is set for a neighbour of another of the domain's routers.
	Router addressing.Domain `json:"router,omitempty"`
}

// NewNeighbour describes one that speaks TIPP. Its prefixes are those that a customer has
// from us, or we from a provider.
func NewNeighbour(s speaker.Status, device, reason string) Neighbour {
	n := Neighbour{s.Name, string(s.Relationship), device, StateOf(s.Up), reason, s.Slot, slices.Clone(s.Granted), s.Ends, s.Terms != nil && s.Terms.Draining, ""}
	for _, c := range s.Held {
		n.Prefixes = append(n.Prefixes, c.Prefix)
	}
	return n
}

// StateOf is that of a link of which we know.
func StateOf(up bool) tipp.State {
	if up {
		return tipp.Up
	}
	return tipp.Down
}

// NoCarrier is the Reason of a neighbour whose interface does not work.
func NoCarrier(name string) string { return "the interface " + name + " is missing, or has no carrier" }

// Host is an agent that subscribes to a border.
type Host struct {
	Name  addressing.Domain `json:"name"`
	Key   string            `json:"key"`
	Block uint16            `json:"block"`
}

// Tables is a border's forwarding state.
type Tables struct {
	Uphill   []Entry `json:"uphill"`
	Downhill []Entry `json:"downhill"`
	Bridge   []Entry `json:"bridge"`
	Routing  []Entry `json:"routing"`
}

// Entry is a row of a table.
type Entry struct {
	Prefix netip.Prefix `json:"prefix"`
	// NextHop is a neighbour's name for the action "forward", and otherwise
	// the action: self, blackhole, bridge or routing.
	NextHop string `json:"next_hop"`
	Action  string `json:"action"`
	Down    bool   `json:"down,omitempty"`
}

// Server is an NRLS server, and whether it has the agent's present records.
type Server struct {
	Address   netip.AddrPort `json:"address"`
	Published bool           `json:"published"`
	Reason    string         `json:"reason,omitempty"`
}

// Zone is a zone that a name server has.
type Zone struct {
	Name      string `json:"name"`
	Serial    uint32 `json:"serial"`
	Names     int    `json:"names"`
	Secondary bool   `json:"secondary,omitempty"`
	Signed    bool   `json:"signed,omitempty"`
	Problem   string `json:"problem,omitempty"`
}

// Channel is an agent's traffic with one peer under one rule.
type Channel struct {
	Name     string     `json:"name"`
	Identity netip.Addr `json:"identity,omitzero"`
	Number   int        `json:"number"`
	// Ours means that this host opened it.
	Ours    bool        `json:"ours"`
	Profile string      `json:"profile,omitempty"`
	Rule    choice.Rule `json:"rule,omitzero"`
	// Paths has two routes in redundant mode.
	Paths []addressing.Path `json:"paths"`
	MTU   int               `json:"mtu,omitempty"`
	// InUDP means that the agent carries its packets: sealed, by two routes, or past a firewall.
	InUDP  bool `json:"in_udp,omitempty"`
	Sealed bool `json:"sealed,omitempty"`
	// Refused has the ports that the peer has lately refused this host.
	Refused []exposure.Ports `json:"refused,omitempty"`
	Problem string           `json:"problem,omitempty"`
}

// Policy is an agent's policy file.
type Policy struct {
	File     string   `json:"file"`
	Profiles []string `json:"profiles"`
	// Error is what is wrong with the file. An earlier version is then in force.
	Error string `json:"error,omitempty"`
}
