package interior

import (
	"context"
	"fmt"
	"strings"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/interior/transfer"
)

// Provide sets what adjacent routers may fetch. The function returns the file that has a SHA-256, or nil,
// and is called from several goroutines.
func (r *Router) Provide(file func(hash [32]byte) []byte) { r.provide.Store(&file) }

func (r *Router) provided(hash [32]byte) []byte {
	if file := r.provide.Load(); file != nil {
		return (*file)(hash)
	}
	return nil
}

// Fetch asks each adjacent router once, in no order, for the file that has a SHA-256.
// One that lacks it may have it soon, so the caller tries again.
func (r *Router) Fetch(ctx context.Context, hash [32]byte) ([]byte, error) {
	peers := map[addressing.Domain]*transfer.Peer{}
	if err := r.loop.Call(func() {
		for name, s := range r.sessions {
			if s.files != nil {
				peers[name.To.Router] = s.files
			}
		}
	}); err != nil {
		return nil, err
	}
	var reasons strings.Builder
	for name, p := range peers {
		file, err := p.Fetch(ctx, hash)
		if err == nil || ctx.Err() != nil {
			return file, ctx.Err()
		}
		fmt.Fprintf(&reasons, "; %s: %v", name, err)
	}
	return nil, fmt.Errorf("no adjacent router gave the file %x%s", hash[:6], &reasons)
}
