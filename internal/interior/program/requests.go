package program

import (
	"io"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/gin-gonic/gin"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/interior/advert"
	"github.com/nira/nira/internal/interior/program/order"
	"github.com/nira/nira/internal/textfile"
)

// maxOrder is in bytes of JSON, in which the largest signed order is a third longer.
const maxOrder = 512 << 10

// Absent adds the requests to the service of a border that has no interior, and has each say so.
func Absent(service *api.Service) { serve(service.Router, nil) }

func serve(service api.Router, r *Runner) {
	handle := func(f func(*Runner, *gin.Context) (any, error)) gin.HandlerFunc {
		return api.Handle(func(c *gin.Context) (any, error) {
			if r == nil {
				return nil, api.Errorf(http.StatusNotFound, "this border is its domain's only router; to have several, give each an interior in its configuration")
			} else if r.surveyed.Load() == nil {
				return nil, api.Errorf(http.StatusServiceUnavailable, "this router is still meeting its neighbours; try again in a moment")
			}
			return f(r, c)
		})
	}
	service.V1.GET("/interior", handle(func(r *Runner, _ *gin.Context) (any, error) { return r.surveyed.Load().rollout(), nil }))
	service.V1.GET("/interior/tables", handle((*Runner).getTables))
	service.V1.GET("/interior/order", handle(func(r *Runner, _ *gin.Context) (any, error) {
		if c := r.router.View().Configuration; c != nil {
			return api.SignedOrder{Signed: c.Signed}, nil
		}
		return api.SignedOrder{}, nil
	}))
	service.Root.PUT("/v1/interior/order", api.Privileged, handle((*Runner).putOrder))
	service.Root.POST("/v1/interior/modules", api.Privileged, handle((*Runner).postModule))
}

func (r *Runner) getTables(c *gin.Context) (any, error) {
	s, class, to := r.surveyed.Load(), c.Query("class"), c.Query("to")
	p := s.order.Running
	switch which := c.Query("program"); {
	case which != "running" && which != "next":
		return nil, api.Errorf(http.StatusBadRequest, "the program is %.20q; ask for running or next", which)
	case which == "running" && p == nil:
		return nil, api.Errorf(http.StatusConflict, "no program is running, so all traffic takes the shortest path")
	case which == "running":
	case s.order.Next == nil:
		return nil, api.Errorf(http.StatusConflict, "%v, or add --running", order.ErrNotLoaded)
	case !s.order.Advertised:
		return nil, api.Errorf(http.StatusConflict, "%v", order.ErrNotAdvertised)
	default:
		p = s.order.Next
	}
	var classes, routers []string
	for _, c := range p.Classes() {
		classes = append(classes, string(c.Name))
	}
	for i := range s.routers {
		routers = append(routers, s.name(i))
	}
	like := func(wanted string) func(string) bool {
		return func(name string) bool { return wanted == "" || strings.EqualFold(name, wanted) }
	}
	const list = `"nira interior" lists them`
	if class != "" && !slices.ContainsFunc(classes, like(class)) {
		return nil, api.Errorf(http.StatusNotFound, "%s has no class %.70q; %s", p.Name, class, textfile.Suggest(class, classes, list))
	} else if !slices.ContainsFunc(routers, like(to)) {
		return nil, api.Errorf(http.StatusNotFound, "no router %.70q can be reached; %s", to, textfile.Suggest(to, routers, list))
	}
	return s.tables(p, like(class), like(to)), nil
}

// putOrder returns once this router has taken the order up, so that what it says next is about that.
func (r *Runner) putOrder(c *gin.Context) (any, error) {
	c.Request.Body = http.MaxBytesReader(c.Writer, c.Request.Body, maxOrder)
	given, err := api.Read[api.SignedOrder](c, "order")
	if err != nil {
		return nil, err
	}
	a, err := advert.Decode(given.Signed)
	if err == nil {
		_, err = order.Parse(a.Body)
	}
	if err == nil {
		err = r.router.Inject(given.Signed)
	}
	if err != nil {
		return nil, api.Errorf(http.StatusBadRequest, "the order is refused: %v", err)
	}
	return given, r.loop.Call(func() { r.flush(time.Now()) })
}

func (r *Runner) postModule(c *gin.Context) (any, error) {
	signed, err := io.ReadAll(http.MaxBytesReader(c.Writer, c.Request.Body, advert.MaxFile))
	if err != nil {
		return nil, api.Errorf(http.StatusBadRequest, "reading the module, whose limit is %d MiB: %v", advert.MaxFile>>20, err)
	} else if err := r.library.accept(signed); err != nil {
		return nil, err
	}
	return api.StoredModule{Hash: order.Hash(signed)}, r.loop.Call(func() {
		if r.purgeAt.IsZero() {
			r.purgeAt = time.Now().Add(unclaimed)
		}
	})
}
