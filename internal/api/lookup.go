package api

import (
	"context"
	"net/http"
	"net/netip"
	"net/url"

	"github.com/gin-gonic/gin"
)

// Lookup is how a border forwards one pair of addresses.
type Lookup struct {
	Src   netip.Addr `json:"src"`
	Dst   netip.Addr `json:"dst"`
	Steps []Step     `json:"steps"`
	// NextHop is a neighbour's name, or self, blackhole or none.
	NextHop string `json:"next_hop"`
	// Result and Ingress are sentences: where it goes, and where it may come from.
	Result  string `json:"result"`
	Ingress string `json:"ingress"`
}

// Step is the search of one table.
type Step struct {
	Table   string     `json:"table"`
	Address netip.Addr `json:"address"`
	// Entry is the longest match, if there is one.
	Entry *Entry `json:"entry,omitempty"`
	Text  string `json:"text"`
}

// Lookup asks a border how it forwards a pair.
func (c *Client) Lookup(ctx context.Context, src, dst string) (Lookup, error) {
	return call[Lookup](ctx, c, http.MethodGet, "/v1/lookup?"+url.Values{"src": {src}, "dst": {dst}}.Encode(), nil)
}

// HandleLookup adapts a function of the pair that a request gives.
func HandleLookup(f func(src, dst netip.Addr) (Lookup, error)) gin.HandlerFunc {
	return Handle(func(c *gin.Context) (any, error) {
		var pair [2]netip.Addr
		for i, key := range []string{"src", "dst"} {
			if pair[i], _ = netip.ParseAddr(c.Query(key)); !pair[i].Is6() || pair[i].Zone() != "" {
				return nil, Errorf(http.StatusBadRequest, "the %s %.70q is not an IPv6 address; write one such as 3fff:1::1", [...]string{"source", "destination"}[i], c.Query(key))
			}
		}
		return f(pair[0], pair[1])
	})
}
