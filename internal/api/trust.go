package api

import (
	"context"
	"net/http"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/audit"
)

// Trust is whom a node believes, and what it has not believed since it started.
type Trust struct {
	Roots addressing.Path `json:"roots"`
	// Revoked counts the certificates that the roots have revoked.
	Revoked int `json:"revoked"`
	// Serial and Expires are those of a border's own certificate.
	Serial   string      `json:"serial,omitempty"`
	Expires  time.Time   `json:"expires,omitzero"`
	Rejected []Rejection `json:"rejected,omitempty"`
	Warnings []string    `json:"warnings,omitempty"`
}

// Rejection counts the statements of one sender that had one fault.
type Rejection struct {
	From   string `json:"from"`
	Reason string `json:"reason"`
	Count  uint64 `json:"count"`
	Last   string `json:"last"`
}

// Audit returns the statements that a border has accepted.
func (c *Client) Audit(ctx context.Context) (audit.Export, error) {
	return call[audit.Export](ctx, c, http.MethodGet, "/v1/audit", nil)
}
