package api

import (
	"context"
	"net/http"
	"net/netip"
	"net/url"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/config"
)

// Counters is what a border has forwarded for its customers.
type Counters struct {
	Counters []Counter `json:"counters"`
}

// Counter is one customer's traffic on one of the border's chains.
type Counter struct {
	Customer addressing.Domain `json:"customer"`
	// Chain is from the top down, as "B1>R2", or for a peering as "R3=R2".
	Chain string `json:"chain"`
	// Prefix is the customer's, while it holds one.
	Prefix          netip.Prefix `json:"prefix,omitzero"`
	Since           time.Time    `json:"since"`
	SentPackets     uint64       `json:"sent_packets"`
	SentBytes       uint64       `json:"sent_bytes"`
	ReceivedPackets uint64       `json:"received_packets"`
	ReceivedBytes   uint64       `json:"received_bytes"`
}

// Reloaded has what a border has changed, or what a name server now serves.
type Reloaded struct {
	Changes []config.Change `json:"changes,omitzero"`
	Zones   []Zone          `json:"zones,omitempty"`
}

// Reload has a daemon read its files again.
func (c *Client) Reload(ctx context.Context) (Reloaded, error) {
	return call[Reloaded](ctx, c, http.MethodPost, "/v1/reload", nil)
}

// Settings returns the configuration that a border is running.
func (c *Client) Settings(ctx context.Context) (config.Settings, error) {
	return call[config.Settings](ctx, c, http.MethodGet, "/v1/settings", nil)
}

// Counters returns a border's.
func (c *Client) Counters(ctx context.Context) (Counters, error) {
	return call[Counters](ctx, c, http.MethodGet, "/v1/counters", nil)
}

// Drain asks hosts to leave the link to a neighbour, or lets them back.
func (c *Client) Drain(ctx context.Context, name string, on bool) (Neighbour, error) {
	method := http.MethodDelete
	if on {
		method = http.MethodPut
	}
	return call[Neighbour](ctx, c, method, "/v1/drains/"+url.PathEscape(name), nil)
}
