// Package server is the authoritative name server: its zones, its keys, and what
// an operator can ask of it.
package server

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"runtime"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/time/rate"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/dnsserver"
	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/internal/store"
	"github.com/nira/nira/nrls/internal/ratelimit"
)

const (
	// maxTransfers may go out at once.
	maxTransfers = 16
	// maxReaders keeps a large machine from having a socket for each of hundreds of processors.
	maxReaders = 32
)

type server struct {
	configure   func() (*config.NRLS, error)
	readSegment ReadSegment
	started     *config.NRLS // whose addresses and folders hold until a restart
	log         *slog.Logger
	refusals    *rate.Limiter // of the log lines that anyone can cause
	db          *store.DB
	api         *api.Service
	metrics     metrics
	keys        *keyring
	limiter     *ratelimit.Limiter
	signing     signing
	transfers   chan struct{}

	catalogue   atomic.Pointer[catalogue]
	certificate atomic.Pointer[tls.Certificate]
	reloadErr   atomic.Pointer[error]

	operating sync.Mutex // one reload, restore or change of keys at a time
	lifetime  context.Context
	tasks     sync.WaitGroup // of the zones
}

// Run serves until the context ends. It calls configure again at each reload.
func Run(ctx context.Context, configure func() (*config.NRLS, error), readSegment ReadSegment, log *slog.Logger) error {
	hangUps := make(chan os.Signal, 1)
	signal.Notify(hangUps, syscall.SIGHUP)
	defer signal.Stop(hangUps)
	cfg, err := configure()
	if err != nil {
		return err
	}
	s := &server{
		configure: configure, readSegment: readSegment, started: cfg, log: log,
		refusals: rate.NewLimiter(10, 1000), limiter: ratelimit.New(), signing: newSigning(), transfers: make(chan struct{}, maxTransfers),
	}
	if s.db, err = store.Open(cfg.Data, "nrls"); err != nil {
		return err
	}
	defer s.db.Close()
	s.keys = &keyring{db: s.db}
	if s.api, err = api.Listen(cfg.Socket, "nrls", s.status); err != nil {
		return err
	}
	defer s.api.Close()
	s.catalogue.Store(&catalogue{})
	s.addMetrics()
	s.addHandlers()
	tasks, ctx := errgroup.WithContext(ctx)
	lifetime, stop := context.WithCancel(ctx)
	defer s.tasks.Wait()
	defer stop()
	s.lifetime = lifetime
	if err := s.apply(cfg, nil); err != nil {
		return err
	}
	sockets, err := dnsserver.Listen(cfg.Listen, min(runtime.GOMAXPROCS(0), maxReaders))
	if err != nil {
		return err
	}
	defer sockets.Close()
	if err := sockets.ListenQUIC(cfg.QUIC.Listen, s.certificate.Load); err != nil {
		return err
	}
	s.startZones()
	log.Info("name server started", "listen", fmt.Sprint(cfg.Listen), "zones", len(cfg.Zones))
	tasks.Go(func() error { return s.api.Serve(ctx) })
	tasks.Go(func() error { return sockets.Serve(ctx, s.service()) })
	tasks.Go(func() error { s.keepTime(ctx); return nil })
	for {
		select {
		case <-hangUps:
			_ = s.reload() // which logs its error
		case <-ctx.Done():
			return tasks.Wait()
		}
	}
}

// Check reads the files that a configuration names.
func Check(cfg *config.NRLS) error {
	sources, err := readZones(cfg)
	for _, from := range sources {
		if from.Sign && from.err == nil {
			_, keyErr := from.readZoneKeys(cfg.Data)
			err = errors.Join(err, keyErr)
		}
	}
	if cfg.QUIC.CertFile != "" {
		_, certErr := loadCertificate(cfg)
		err = errors.Join(err, certErr)
	}
	return err
}

// keepTime ends leases, and renews signatures.
func (s *server) keepTime(ctx context.Context) {
	for loop.Sleep(ctx, time.Second) {
		for _, z := range *s.catalogue.Load() {
			s.renew(z.Zone)
			names, err := z.Expire(time.Now())
			if err != nil {
				s.refused("leases cannot be ended", "zone", z.Origin, "error", err)
			}
			for _, name := range names {
				s.log.Info("lease ended", "name", name)
			}
		}
	}
}

// refused logs what a flood could cause, so only at a bounded rate.
func (s *server) refused(message string, attributes ...any) {
	if s.refusals.Allow() {
		s.log.Warn(message, attributes...)
	}
}
