package core

import (
	"context"
	"fmt"
	"log/slog"
	"testing"

	rawnetlink "github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/testbed"
)

// onceRead returns a source of a table that nothing fills. It calls f when it has read that.
func onceRead(f func()) *Source {
	return New(Plan{Core: config.Core{KernelTable: 4_000_000}}, f, slog.New(slog.DiscardHandler))
}

func TestATableIsFollowedUntilTheContextEnds(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	if err := onceRead(cancel).Run(ctx); err != nil {
		t.Error(err)
	}
}

// To go on would be to forward by a table that no longer changes.
func TestTheLossOfTheSocketIsAnError(t *testing.T) {
	conn, err := rawnetlink.Dial(unix.NETLINK_ROUTE, nil)
	if err != nil {
		t.Fatal(err)
	}
	err = onceRead(func() { _ = conn.Close() }).readOnChange(t.Context(), conn)
	testbed.Contains(t, fmt.Sprint(err), "watching the kernel's routes", "netlink receive")
}
