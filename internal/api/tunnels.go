package api

import (
	"context"
	"net/http"
	"net/url"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/tipp"
)

// Invite asks a border for an invitation.
type Invite struct {
	Name string `json:"name"`
	// Relationship is what the other end will be to the border: a customer, which is the default, a peer or a host.
	Relationship tipp.Relationship `json:"relationship,omitempty"`
	Addresses    []config.Endpoint `json:"addresses,omitempty"`
	// Lifetime is a duration such as "90m".
	Lifetime string       `json:"lifetime,omitempty"`
	Cost     *int         `json:"cost,omitempty"`
	Tags     []config.Tag `json:"tags,omitempty"`
	// Protected makes the tunnel reliable. It is down while its path loses more than LossLimit, in per cent.
	Protected bool `json:"protected,omitempty"`
	LossLimit *int `json:"loss_limit,omitempty"`
}

// Invited has an invitation, which is a secret, and cannot be shown again.
type Invited struct {
	Name         addressing.Domain `json:"name"`
	Relationship tipp.Relationship `json:"relationship"`
	Addresses    []config.Endpoint `json:"addresses"`
	Expires      time.Time         `json:"expires"`
	Invitation   string            `json:"invitation"`
}

// Accept gives a border an invitation.
type Accept struct {
	Invitation string `json:"invitation"`
	// Addresses replace those in it.
	Addresses []config.Endpoint `json:"addresses,omitempty"`
}

// Tunnels lists a node's, and its open invitations.
type Tunnels struct {
	Tunnels []Tunnel `json:"tunnels"`
}

// Tunnel is a link across the Internet.
type Tunnel struct {
	Name         addressing.Domain `json:"name"`
	Relationship tipp.Relationship `json:"relationship"`
	// State is up, down, invited or ended.
	State     string           `json:"state"`
	Reason    string           `json:"reason,omitempty"`
	Interface config.Interface `json:"interface,omitempty"`
	// Addresses are those that this end dials, if it is the one that does.
	Addresses []config.Endpoint `json:"addresses,omitempty"`
	Remote    string            `json:"remote,omitempty"`
	Since     time.Time         `json:"since,omitzero"`
	RTT       float64           `json:"rtt_ms,omitempty"`
	Expires   time.Time         `json:"expires,omitzero"`
	// LossLimit, in per cent, is set if the tunnel is protected. Protection is then what a border has measured.
	LossLimit  int         `json:"loss_limit,omitempty"`
	Protection *Protection `json:"protection,omitempty"`
}

// Protection is how a protected tunnel is doing.
type Protection struct {
	// Loss is the path's, in per cent, in the worse direction.
	Loss     float64 `json:"loss"`
	Bundles  int     `json:"bundles"`
	Buffered int     `json:"buffered_bytes"`
	// Dropped packets found their bundle's buffer full, or went stale in it. Held ones came, and waited for the next link.
	Dropped uint64 `json:"dropped_packets"`
	Held    uint64 `json:"held_packets"`
}

// Invite has a border make an invitation.
func (c *Client) Invite(ctx context.Context, invite Invite) (Invited, error) {
	return call[Invited](ctx, c, http.MethodPost, "/v1/invitations", invite)
}

// Accept has a border accept one.
func (c *Client) Accept(ctx context.Context, accept Accept) (Tunnel, error) {
	return call[Tunnel](ctx, c, http.MethodPost, "/v1/tunnels", accept)
}

// Tunnels returns a border's.
func (c *Client) Tunnels(ctx context.Context) (Tunnels, error) {
	return call[Tunnels](ctx, c, http.MethodGet, "/v1/tunnels", nil)
}

// EndTunnel ends a border's tunnel, or withdraws its invitation.
func (c *Client) EndTunnel(ctx context.Context, name string) (Tunnel, error) {
	return call[Tunnel](ctx, c, http.MethodDelete, "/v1/tunnels/"+url.PathEscape(name), nil)
}
