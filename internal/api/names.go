package api

import (
	"errors"
	"net/http"

	"github.com/gin-gonic/gin"

	"github.com/nira/nira/internal/config"
)

// ErrUnknownName is nrls.ErrUnknownName, whose package imports this one.
var ErrUnknownName = errors.New("unknown name")

// ServeName gives a handler the name in a request's path, which must be in the scope. A bare label is taken to be in the zone.
func ServeName(c *gin.Context, zone, scope config.Name, handle func(*gin.Context, config.Name) (any, error)) (any, error) {
	name, err := config.ParseName(string(zone.Complete(c.Param("name"))))
	if err != nil {
		return nil, Errorf(http.StatusBadRequest, "%v", err)
	} else if !name.In(scope) {
		return nil, Errorf(http.StatusNotFound, "%v %s: it is outside the zone %s; check the spelling", ErrUnknownName, name, scope)
	}
	value, err := handle(c, name)
	if errors.Is(err, ErrUnknownName) {
		return nil, Errorf(http.StatusNotFound, "%v", err)
	}
	return value, err
}
