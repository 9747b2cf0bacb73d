package api

import (
	"context"
	"net/http"
	"net/netip"
	"net/url"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/exposure"
)

// Exposure is who may reach a host's services, and which borders know it.
type Exposure struct {
	Closed bool           `json:"closed"`
	Rules  []ExposureRule `json:"rules"`
	// Chains has those on which something is announced.
	Chains   []ExposureChain `json:"chains"`
	Warnings []string        `json:"warnings,omitempty"`
}

// ExposureRule is a rule, and what its sources now stand for.
type ExposureRule struct {
	exposure.Rule
	Prefixes []netip.Prefix `json:"prefixes,omitempty"`
	// Configured means that it is from the agent's file.
	Configured bool `json:"configured,omitempty"`
}

// ExposureChain is what the borders of a chain have said, from the bottom up.
type ExposureChain struct {
	addressing.Segment
	Entries int                `json:"entries"`
	Borders []exposure.Verdict `json:"borders"`
}

// ExposureChange is made as a whole.
type ExposureChange struct {
	// Set replaces any rule that has the same ports.
	Set    []exposure.Rule  `json:"set,omitempty"`
	Remove []exposure.Ports `json:"remove,omitempty"`
	Closed *bool            `json:"closed,omitempty"`
	// Keep is a connection that the change may not cut. If it would, the status is 412.
	Keep *Connection `json:"keep,omitempty"`
}

// Connection is one of TCP to this host.
type Connection struct {
	Src  netip.Addr `json:"src"`
	Dst  netip.Addr `json:"dst"`
	Port uint16     `json:"port"`
}

// Explanation says what becomes of a source's first packet to a port.
type Explanation struct {
	Source exposure.Source `json:"source"`
	Port   exposure.Ports  `json:"port"`
	// Passes means that it does by some route.
	Passes bool `json:"passes"`
	// Rule is the longest match, if there is one.
	Rule   *exposure.Rule `json:"rule,omitempty"`
	Reason string         `json:"reason"`
	Routes []Fate         `json:"routes"`
}

// Fate is a packet's on one route.
type Fate struct {
	Src netip.Addr `json:"src"`
	Dst netip.Addr `json:"dst"`
	// Path has only the host's own chain, if the source's is unknown.
	Path   addressing.Path `json:"path"`
	Passes bool            `json:"passes"`
	// DroppedBy is a domain, or else the host's own name.
	DroppedBy string `json:"dropped_by,omitempty"`
}

// Announcement is one that a border enforces.
type Announcement struct {
	Destination netip.Prefix `json:"destination"`
	// From is a customer, or a host's block.
	From    string           `json:"from"`
	Closed  bool             `json:"closed,omitempty"`
	Entries int              `json:"entries"`
	Outcome exposure.Outcome `json:"outcome"`
	Expires time.Time        `json:"expires"`
}

// Exposure returns a host's rules.
func (c *Client) Exposure(ctx context.Context) (Exposure, error) {
	return call[Exposure](ctx, c, http.MethodGet, "/v1/exposure", nil)
}

// Expose changes them, and returns once the borders have answered, or have had their time.
func (c *Client) Expose(ctx context.Context, change ExposureChange) (Exposure, error) {
	return call[Exposure](ctx, c, http.MethodPatch, "/v1/exposure", change)
}

// Explain judges a packet by them.
func (c *Client) Explain(ctx context.Context, source, port string) (Explanation, error) {
	return call[Explanation](ctx, c, http.MethodGet, "/v1/exposure/explain?"+url.Values{"source": {source}, "port": {port}}.Encode(), nil)
}
