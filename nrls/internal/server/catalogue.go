package server

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"runtime/debug"
	"slices"

	"github.com/miekg/dns"

	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/store"
	"github.com/nira/nira/nrls/internal/records"
	"github.com/nira/nira/nrls/internal/replica"
	"github.com/nira/nira/nrls/internal/zone"
)

// catalogue is the zones that are served. It is replaced whole at a reload.
type catalogue map[records.Name]*served

type served struct {
	*replica.Replica
	stop func() // its tasks; nil until they start
}

// closest returns the zone that has a name, or nil.
func (c catalogue) closest(name records.Name) *served {
	for ; name != ""; name = name.Parent() {
		if z := c[name]; z != nil {
			return z
		}
	}
	return nil
}

func (c catalogue) answer(name records.Name, kind uint16, proofs bool, a *zone.Answer) {
	z := c.closest(name)
	if z != nil && kind == dns.TypeDS && z.Origin == name { // which is the parent's to answer
		z = cmp.Or(c.closest(name.Parent()), z)
	}
	if z == nil {
		a.Reset(dns.RcodeRefused)
	} else {
		z.Answer(name, kind, proofs, a)
	}
}

// from returns the zone that a file has given its name to, or nil.
func (c catalogue) from(file string) *served {
	for _, z := range c {
		if z.Config.File == file && z.Config.Name == "" {
			return z
		}
	}
	return nil
}

func (c catalogue) sorted() []*served {
	return slices.SortedFunc(maps.Values(c), func(a, b *served) int { return a.Origin.Compare(b.Origin) })
}

// source is a configured zone. It has a file unless it is a secondary, or err is set.
type source struct {
	config.Zone
	origin records.Name
	file   *zone.File
	err    error
}

func readZones(cfg *config.NRLS) (sources []source, err error) {
	seen := map[records.Name]string{}
	for _, z := range cfg.Zones {
		s := source{Zone: z}
		if z.Name != "" {
			s.origin, s.err = records.ParseName(string(z.Name))
		}
		if z.File != "" {
			if s.file, s.err = zone.Read(string(z.Name), z.File); s.err == nil {
				s.origin = s.file.Origin()
			}
		}
		if other, twice := seen[s.origin]; twice && s.err == nil {
			s.err = fmt.Errorf("the zone %s comes from both %s and %s; keep one", s.origin, cmp.Or(other, "primaries"), cmp.Or(z.File, "primaries"))
		}
		seen[s.origin], sources, err = z.File, append(sources, s), errors.Join(err, s.err)
	}
	return sources, err
}

// apply serves a configuration, with the stored updates or else a backup's. A zone
// that fails goes on as it was, and keeps no other from changing.
func (s *server) apply(cfg *config.NRLS, backup *store.DB) error {
	defer debug.FreeOSMemory() // the files' text, and the old tables
	sources, err := readZones(cfg)
	if backup != nil && err != nil {
		return err
	}
	old, next := *s.catalogue.Load(), catalogue{}
	s.keys.setFile(cfg.Keys)
	s.limiter.SetRate(cfg.Rate())
	for _, source := range sources {
		z := old[source.origin]
		if z == nil && source.Name == "" { // so only its file says which zone it was
			z = old.from(source.File)
		}
		if z != nil && source.err == nil && z.Origin != source.origin {
			err = errors.Join(err, fmt.Errorf("%s had the zone %s, and now has %s; if that is meant, restart the server", source.File, z.Origin, source.origin))
		} else if source.err == nil {
			z, source.err = s.load(z, source, backup)
			err = errors.Join(err, source.err)
		}
		if z != nil && next[z.Origin] == nil {
			next[z.Origin] = z
		}
	}
	s.catalogue.Store(&next)
	for origin, z := range old {
		if next[origin] != z && z.stop != nil {
			z.stop()
		}
	}
	keys.WarnIfExposed(s.log, cfg.KeyFile, cfg.QUIC.KeyFile, filepath.Join(cfg.Data, ownKeyFile))
	if len(s.started.QUIC.Listen) == 0 {
		return err
	}
	certificate, certErr := loadCertificate(cfg)
	if certErr == nil {
		s.certificate.Store(certificate)
	}
	return errors.Join(err, certErr)
}

// load returns the old zone if the new cannot be served.
func (s *server) load(old *served, from source, backup *store.DB) (*served, error) {
	z := zone.New(from.origin, s.db, from.file == nil)
	if old != nil && old.Secondary() == z.Secondary() {
		z = old.Zone
	}
	load := z.Load
	if backup != nil && !z.Secondary() && z.Stored(backup) { // a copy comes from its primary
		load = func(f *zone.File) ([]records.Name, error) { return z.Restore(f, backup) }
	}
	signer, err := s.signerFor(from, backup)
	if err != nil {
		return old, err
	}
	hidden, err := load(from.file)
	if err != nil {
		return old, err
	}
	z.SetSigner(signer)
	if s.renew(z); old == nil {
		s.log.Info("zone loaded", "zone", z.Origin, "names", z.Names(), "file", from.File, "signed", from.Sign)
	}
	for _, name := range hidden {
		s.log.Warn("an update hides records of the zone file, since an alias stands alone", "name", name, "file", from.File)
	}
	return &served{Replica: replica.New(z, from.Zone, s.started.Listen, s.keys, s.log)}, nil
}

func (s *server) startZones() {
	for _, z := range *s.catalogue.Load() {
		if z.stop != nil {
			continue
		}
		ctx, cancel := context.WithCancel(s.lifetime)
		ended := make(chan struct{})
		z.stop = func() { cancel(); <-ended }
		s.tasks.Go(func() {
			defer close(ended)
			z.Run(ctx)
		})
	}
}

// reload reads the files again.
func (s *server) reload() error { return s.reloadWith(nil) }

func (s *server) reloadWith(backup *store.DB) error {
	s.operating.Lock()
	defer s.operating.Unlock()
	cfg, err := s.configure()
	if err == nil {
		err = s.apply(cfg, backup)
		s.startZones()
		if !slices.Equal(cfg.Listen, s.started.Listen) || !slices.Equal(cfg.QUIC.Listen, s.started.QUIC.Listen) || cfg.Daemon != s.started.Daemon {
			err = errors.Join(err, errors.New("listen, data and socket change only at a restart"))
		}
	}
	if s.reloadErr.Store(&err); err != nil {
		s.log.Error("the reload failed, and what it could not read is served as it was", "error", err)
	} else {
		s.log.Info("reloaded", "zones", len(cfg.Zones))
	}
	return err
}
