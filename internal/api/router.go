package api

import (
	"context"
	_ "embed"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"

	"github.com/gin-gonic/gin"

	"github.com/nira/nira/internal/format"
)

const maxBody = 64 << 10

//go:embed openapi.yaml
var description []byte

// Error is a failure with its HTTP status.
type Error struct {
	Code    int    `json:"-"`
	Message string `json:"error"`
}

func (e *Error) Error() string { return e.Message }

// Errorf makes an Error.
func Errorf(code int, format string, args ...any) error {
	return &Error{code, fmt.Sprintf(format, args...)}
}

// Router has the requests of one role.
type Router struct {
	http.Handler
	// V1 takes the role's own routes.
	V1 *gin.RouterGroup
	// Root takes those outside /v1, and those that bound their bodies themselves.
	Root *gin.RouterGroup
}

// Index lists the requests that a server takes.
type Index struct {
	Requests []string `json:"requests"`
}

// NewRouter returns one with the requests that every role has.
func NewRouter(role string, status func(context.Context) (Status, error)) Router {
	gin.SetMode(gin.ReleaseMode)
	engine := gin.New()
	engine.RedirectTrailingSlash = false // which would lose a proxy's part of the path
	engine.NoRoute(Handle(func(c *gin.Context) (any, error) {
		var asked uint64
		_, _ = fmt.Sscanf(c.Request.URL.Path, "/v%d/", &asked) // a path with no version leaves 0
		if err := format.Check("the request", asked, 1); err != nil {
			return nil, Errorf(http.StatusNotFound, "%v on this node, and restart nira %s", err, role)
		}
		return nil, Errorf(http.StatusNotFound, "this node runs nira %s, which has no such request; routes, use, ping, traceroute and expose work on a host that runs nira agent; lookup, drain, counters, interior and audit on a border; and the nrls commands on a name server", role)
	}))
	v1 := engine.Group("/v1", func(c *gin.Context) { c.Request.Body = http.MaxBytesReader(c.Writer, c.Request.Body, maxBody) })
	v1.GET("/status", Handle(func(c *gin.Context) (any, error) { return status(c.Request.Context()) }))
	v1.GET("/openapi.yaml", func(c *gin.Context) { c.Data(http.StatusOK, "application/yaml", description) })
	v1.GET("/requests", Handle(func(*gin.Context) (any, error) {
		var index Index
		for _, route := range engine.Routes() {
			index.Requests = append(index.Requests, route.Method+" "+route.Path)
		}
		slices.Sort(index.Requests)
		return index, nil
	}))
	return Router{engine, v1, &engine.RouterGroup}
}

// Read decodes a request's body. An unknown key is an error, since a misspelt rule
// would be no rule.
func Read[T any](c *gin.Context, what string) (value T, err error) {
	decoder := json.NewDecoder(c.Request.Body)
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&value); err != nil {
		return value, Errorf(http.StatusBadRequest, "reading the %s: %v", what, err)
	}
	return value, nil
}

// Handle adapts a function that returns a value for JSON, or an error. One
// that has used Stream returns neither.
func Handle(f func(*gin.Context) (any, error)) gin.HandlerFunc {
	return func(c *gin.Context) {
		value, err := f(c)
		if c.Writer.Written() {
			return
		}
		if err == nil {
			c.JSON(http.StatusOK, value)
			return
		}
		failure, ok := errors.AsType[*Error](err)
		if !ok {
			failure = &Error{http.StatusServiceUnavailable, err.Error()}
		}
		c.AbortWithStatusJSON(failure.Code, failure)
	}
}

// Stream starts a response of JSON lines, and returns the function that sends one.
func Stream(c *gin.Context) func(any) error {
	c.Header("Content-Type", "application/x-ndjson")
	c.Writer.Flush()
	encoder := json.NewEncoder(c.Writer)
	return func(line any) error {
		defer c.Writer.Flush()
		return encoder.Encode(line)
	}
}

// Relay streams the lines of a channel, until that closes or the reader goes.
func Relay[T any](c *gin.Context, lines <-chan T) {
	send := Stream(c)
	for {
		select {
		case line, open := <-lines:
			if !open || send(line) != nil {
				return
			}
		case <-c.Request.Context().Done():
			return
		}
	}
}
