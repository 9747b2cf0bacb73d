package interior

import (
	"cmp"
	"log/slog"
	"slices"
	"sync"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/trust"
)

// maxRejections are told apart by their sender. Later senders share one name.
const maxRejections = 256

// rejections counts what was refused, by sender and reason, and logs the first of each.
type rejections struct {
	log    *slog.Logger
	mu     sync.Mutex
	counts map[[2]string]*api.Rejection
}

// note does nothing for nil.
func (r *rejections) note(from addressing.Domain, err error) {
	if err == nil {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	key := [2]string{string(from), string(trust.FaultOf(err))}
	if r.counts == nil {
		r.counts = map[[2]string]*api.Rejection{}
	} else if r.counts[key] == nil && len(r.counts) >= maxRejections {
		key[0] = "(others)"
	}
	if r.counts[key] == nil {
		r.counts[key] = &api.Rejection{From: key[0], Reason: key[1]}
		r.log.Warn("an advertisement of the interior is refused", "from", from, "err", err)
	}
	r.counts[key].Count++
	r.counts[key].Last = err.Error()
}

func (r *rejections) list() []api.Rejection {
	r.mu.Lock()
	defer r.mu.Unlock()
	all := []api.Rejection{}
	for _, count := range r.counts {
		all = append(all, *count)
	}
	slices.SortFunc(all, func(a, b api.Rejection) int {
		return cmp.Or(cmp.Compare(a.From, b.From), cmp.Compare(a.Reason, b.Reason))
	})
	return all
}
