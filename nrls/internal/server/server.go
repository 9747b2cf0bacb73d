// Package server is the authoritative name server: its sockets, its checks on
// messages, and TSIG.
package server

import (
	"context"
	"fmt"
	"log/slog"

	"golang.org/x/sync/errgroup"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/dnsserver"
	"github.com/nira/nira/internal/store"
	"github.com/nira/nira/nrls/internal/zone"
	"github.com/nira/nira/tipp"
)

// Run serves zones until the context ends.
func Run(ctx context.Context, cfg *config.NRLS, zones []*zone.Zone, log *slog.Logger) error {
	db, err := store.Open(cfg.Data, "nrls")
	if err != nil {
		return err
	}
	defer db.Close()
	h := &handler{zones: map[string]*zone.Zone{}, log: log}
	for _, z := range zones {
		if err := z.Attach(db); err != nil {
			return err
		}
		h.zones[z.Origin] = z
	}
	h.api, err = api.Listen(cfg.Socket, "nrls", func(context.Context) (api.Status, error) { return status(zones), nil })
	if err != nil {
		return err
	}
	defer h.api.Close()
	h.replies = h.api.Counter("nira_nrls_replies_total", "Replies, by operation and response code.", "opcode", "rcode")
	sockets, err := dnsserver.Listen(cfg.Listen)
	if err != nil {
		return err
	}
	log.Info("name server started", "listen", fmt.Sprint(cfg.Listen), "zones", len(zones), "keys", len(cfg.Keys))
	tasks, ctx := errgroup.WithContext(ctx)
	tasks.Go(func() error { return h.api.Serve(ctx) })
	tasks.Go(func() error { return sockets.Serve(ctx, h.reply, newKeyring(cfg.Keys)) })
	return tasks.Wait()
}

func status(zones []*zone.Zone) api.Status {
	s := api.NewStatus("nrls", nil, tipp.UpGraph{}, nil)
	for _, z := range zones {
		serial, names := z.Size()
		s.Zones = append(s.Zones, api.Zone{Name: z.Origin, Serial: serial, Names: names})
	}
	return s
}
