// Package playground is the API of a whole internet, real or simulated: its map,
// its faults, and a way to each node's own API.
package playground

import (
	"context"
	"net/http"

	"github.com/gin-gonic/gin"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
)

// Internet is a lab, or a simulation of one.
type Internet interface {
	Describe() (api.Internet, error)
	Cut(a, b addressing.Domain, silent bool) error
	Blackhole(domain addressing.Domain) error
	Heal(names ...addressing.Domain) error
	API(node addressing.Domain) (http.Handler, error)
}

// fault is made or undone as the lab's command of the same name does it.
type fault struct {
	Action string          `json:"action"`
	Nodes  addressing.Path `json:"nodes"`
	Silent bool            `json:"silent"`
}

// Handler serves an internet under a role and a name.
func Handler(role, name string, internet Internet) http.Handler {
	r := api.NewRouter(role, func(context.Context) (api.Status, error) {
		status := api.BareStatus(role)
		status.Name = name
		return status, nil
	})
	r.V1.GET("/internet", api.Handle(func(*gin.Context) (any, error) { return internet.Describe() }))
	r.V1.POST("/faults", api.Handle(func(c *gin.Context) (any, error) {
		f, err := api.Read[fault](c, "fault")
		switch n := len(f.Nodes); {
		case err != nil:
			return nil, err
		case f.Action == "cut" && n == 2:
			err = internet.Cut(f.Nodes[0], f.Nodes[1], f.Silent)
		case f.Action == "blackhole" && n == 1:
			err = internet.Blackhole(f.Nodes[0])
		case f.Action == "heal" && n <= 2:
			err = internet.Heal(f.Nodes...)
		default:
			return nil, api.Errorf(http.StatusBadRequest, "the action is cut with two nodes, blackhole with one, or heal with up to two")
		}
		if err != nil {
			return nil, api.Errorf(http.StatusConflict, "%v", err)
		}
		return internet.Describe()
	}))
	forward := api.Handle(func(c *gin.Context) (any, error) {
		node, err := internet.API(addressing.Domain(c.Param("node")))
		if err != nil {
			return nil, api.Errorf(http.StatusNotFound, "%v", err)
		}
		request := c.Request.Clone(c.Request.Context())
		request.URL.Path, request.URL.RawPath = "/v1"+c.Param("request"), ""
		node.ServeHTTP(c.Writer, request)
		return nil, nil
	})
	r.V1.Match([]string{http.MethodGet, http.MethodPut, http.MethodPost, http.MethodDelete}, "/nodes/:node/*request", forward)
	return r
}
