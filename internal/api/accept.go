package api

import (
	"context"
	"net/http"
	"net/url"

	"github.com/nira/nira/internal/keys"
)

// Why a name's key is believed.
const (
	KeyValidated  = "dnssec"
	KeyRemembered = "remembered"
)

// Acceptance asks an agent to believe the key that NRLS now has for a name.
type Acceptance struct {
	// Key, if it is set, is the only one to accept.
	Key keys.Public `json:"key,omitzero"`
}

// Accepted answers an Acceptance. A key that is zero is none.
type Accepted struct {
	Name     string      `json:"name"`
	Key      keys.Public `json:"key,omitzero"`
	Previous keys.Public `json:"previous_key,omitzero"`
	KeyTrust string      `json:"key_trust,omitempty"`
}

// AcceptKey replaces the key that is remembered for a name.
func (c *Client) AcceptKey(ctx context.Context, name string, asked Acceptance) (Accepted, error) {
	return call[Accepted](ctx, c, http.MethodPut, "/v1/accepted/"+url.PathEscape(name), asked)
}
