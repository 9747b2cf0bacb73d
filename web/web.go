// Package web serves the page. It is a client of the API that the commands use, and
// passes the page's requests on to that.
package web

import (
	"context"
	"embed"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/gin-gonic/gin"
	"golang.org/x/net/netutil"
)

const maxClients, maxHeader = 256, 16 << 10

//go:embed page
var files embed.FS

// Server is the page, on a port.
type Server struct {
	_        [0]func() // so that it is not promised to be comparable
	listener net.Listener
	guard    *guard
}

// Listen opens HOST:PORT. With no host it is on loopback, and with no port, or 0, on any that is free.
func Listen(address string) (*Server, error) {
	host, port, err := net.SplitHostPort(address)
	if _, notNumber := strconv.Atoi(address); notNumber == nil {
		host, port = "", address
	} else if err != nil {
		host, port = strings.Trim(address, "[]"), "0"
	}
	if host == "" {
		host = "127.0.0.1"
	}
	listener, err := net.Listen("tcp", net.JoinHostPort(host, port))
	if err != nil {
		return nil, fmt.Errorf("serving the page: %w; give a free port, as in 127.0.0.1:8080, or 0 for any", err)
	}
	return &Server{listener: listener, guard: newGuard(host)}, nil
}

// Addr returns where the server listens.
func (s *Server) Addr() netip.AddrPort { return s.listener.Addr().(*net.TCPAddr).AddrPort() }

func (s *Server) origin() string {
	addr := s.Addr().Addr().Unmap()
	if addr.IsUnspecified() {
		addr = netip.AddrFrom4([4]byte{127, 0, 0, 1})
	}
	return "http://" + netip.AddrPortFrom(addr, s.Addr().Port()).String()
}

// URL returns the page's address, with its token. Whoever has it has this process's rights in the API.
func (s *Server) URL() string { return s.origin() + "/?token=" + s.guard.token }

// Ticket returns an address that leads to URL once. It is for a command line, which other users can read.
func (s *Server) Ticket() string { return s.origin() + "/?ticket=" + s.guard.issue() }

// Close stops the server.
func (s *Server) Close() error { return s.listener.Close() }

// Serve serves the page of an API until the context ends.
func (s *Server) Serve(ctx context.Context, api http.Handler) error {
	server := &http.Server{
		Handler: s.handler(api), ReadHeaderTimeout: 5 * time.Second, IdleTimeout: time.Minute, MaxHeaderBytes: maxHeader,
		BaseContext: func(net.Listener) context.Context { return ctx },
	}
	defer context.AfterFunc(ctx, func() { _ = server.Close() })()
	if err := server.Serve(netutil.LimitListener(s.listener, maxClients)); ctx.Err() == nil {
		return err
	}
	return nil
}

func (s *Server) handler(api http.Handler) http.Handler {
	// The page needs no others. A backup has secrets, and a binding would be this process's own.
	passed := regexp.MustCompile(`^/v1/(nodes/[^/]+/)?(status|requests|openapi\.yaml|events|lookup|names|internet|faults|(routes|choices|ping|traceroute|preview|profiles|networks|plots)(/[^/]+)?)$`)
	shown := regexp.MustCompile(`^/v1/(nodes/[^/]+/)?(exposure(/explain)?|interior(/tables)?)$`)
	page, _ := fs.Sub(files, "page") // the name is valid
	gin.SetMode(gin.ReleaseMode)
	engine := gin.New()
	engine.Use(s.guard.admit)
	engine.GET("/", s.guard.redeem, s.guard.authorise, gin.WrapH(http.FileServerFS(page)))
	engine.GET("/page/:file", gin.WrapH(http.FileServerFS(files)))
	engine.Any("/v1/*request", s.guard.authorise, func(c *gin.Context) {
		if path := c.Request.URL.Path; !passed.MatchString(path) && (c.Request.Method != http.MethodGet || !shown.MatchString(path)) {
			refuse(c, http.StatusForbidden, "the page's server does not pass this request on; use the daemon's socket")
			return
		}
		api.ServeHTTP(c.Writer, c.Request)
	})
	return engine
}
