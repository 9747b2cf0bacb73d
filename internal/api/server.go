package api

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"syscall"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"
	"github.com/gin-gonic/gin"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/net/netutil"

	"github.com/nira/nira/internal/system"
)

const maxClients = 256

// Service is a daemon's side of the API.
type Service struct {
	Router

	socket   string
	listener net.Listener
	metrics  *prometheus.Registry
	events   hub
	counts   *prometheus.CounterVec
}

// Listen opens a daemon's socket, with the routes that every role has. Anyone
// may connect; a route that changes something goes behind Privileged.
func Listen(socket, role string, status func(context.Context) (Status, error)) (*Service, error) {
	listener, err := listen(socket)
	if err != nil {
		return nil, system.Explain(fmt.Errorf("opening the socket %s: %w", socket, err))
	}
	s := &Service{Router: NewRouter(role, status), socket: socket, listener: listener, metrics: prometheus.NewRegistry(), events: hub{readers: map[chan Event]bool{}}}
	s.metrics.MustRegister(collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
		collectors.NewGoCollector(collectors.WithGoCollectorMemStatsMetricsDisabled(), collectors.WithGoCollectorRuntimeMetrics(collectors.GoRuntimeMetricsRule{Matcher: regexp.MustCompile(`^/gc/heap/live:bytes$`)})))
	s.counts = s.Counter("nira_events_total", "Events, by type, and by the state entered or the cause.", "type", "detail")
	s.Root.GET("/metrics", gin.WrapH(promhttp.HandlerFor(s.metrics, promhttp.HandlerOpts{})))
	s.V1.GET("/events", s.streamEvents)
	return s, nil
}

func listen(socket string) (net.Listener, error) {
	if conn, err := dial(context.Background(), socket); err == nil {
		_ = conn.Close()
		return nil, errors.New("another daemon is using it; stop that one, or configure another socket")
	}
	if info, err := os.Lstat(socket); err == nil && info.Mode().Type() == fs.ModeSocket {
		_ = os.Remove(socket) // a failure shows below
	}
	if err := os.MkdirAll(filepath.Dir(socket), 0o755); err != nil {
		return nil, err
	}
	listener, err := byShortPath(socket, func(path string) (*net.UnixListener, error) { return net.ListenUnix("unix", &net.UnixAddr{Name: path}) })
	if err != nil {
		return nil, err
	}
	listener.SetUnlinkOnClose(false)
	if err := os.Chmod(socket, system.SocketMode); err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	return listener, nil
}

// byShortPath reaches a socket through its open folder, if its path is longer than
// the kernel takes.
func byShortPath[T any](socket string, use func(path string) (T, error)) (none T, err error) {
	if len(socket) < len(syscall.RawSockaddrUnix{}.Path) {
		return use(socket)
	}
	folder, err := os.Open(filepath.Dir(socket))
	if err != nil {
		return none, err
	}
	defer folder.Close()
	return use(fmt.Sprintf("/proc/self/fd/%d/%s", folder.Fd(), filepath.Base(socket)))
}

func dial(ctx context.Context, socket string) (net.Conn, error) {
	return byShortPath(socket, func(path string) (net.Conn, error) { return new(net.Dialer).DialContext(ctx, "unix", path) })
}

// Close removes the socket.
func (s *Service) Close() { _, _ = s.listener.Close(), os.Remove(s.socket) }

// Serve tells systemd that the daemon is ready, and serves until the context ends.
func (s *Service) Serve(ctx context.Context) error {
	_, _ = daemon.SdNotify(false, daemon.SdNotifyReady) // does nothing outside systemd
	return serve(ctx, callerListener{s.listener}, s.Router)
}

func serve(ctx context.Context, listener net.Listener, handler http.Handler) error {
	server := &http.Server{
		Handler: handler, ReadHeaderTimeout: 5 * time.Second, IdleTimeout: time.Minute, MaxHeaderBytes: maxBody,
		BaseContext: func(net.Listener) context.Context { return ctx }, ConnContext: withCaller,
	}
	defer context.AfterFunc(ctx, func() { _ = server.Close() })()
	if err := server.Serve(netutil.LimitListener(listener, maxClients)); ctx.Err() == nil {
		return err
	}
	return nil
}

// Counter adds a counter to the metrics.
func (s *Service) Counter(name, help string, labels ...string) *prometheus.CounterVec {
	counter := prometheus.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, labels)
	s.metrics.MustRegister(counter)
	return counter
}

// Collect adds metrics that are worked out when they are read.
func (s *Service) Collect(c prometheus.Collector) { s.metrics.MustRegister(c) }

// Publish counts an event, and sends it to those who watch.
func (s *Service) Publish(e Event) {
	e.Time = time.Now()
	s.counts.WithLabelValues(e.Type, e.State+e.Cause).Inc()
	s.events.publish(e)
}

func (s *Service) streamEvents(c *gin.Context) {
	events, cancel := s.events.subscribe()
	defer cancel()
	Relay(c, events)
}
