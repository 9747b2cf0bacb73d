package exposure

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/time/rate"

	"github.com/nira/nira/internal/deadline"
)

const (
	// A session gets so many messages a second, after a burst. That is under half of what a
	// neighbour reads, so news of a link never waits behind them.
	messageRate, messageBurst = 4, 20
	// maxWaiting receipts are kept for a session that announces faster than it is answered.
	maxWaiting = 1 << 16
)

// outboxes gather what each session is due, so that many changes share a message.
type outboxes struct {
	all, busy map[Link]*outbox
}

type outbox struct {
	blocks   map[netip.Prefix]bool
	receipts map[netip.Prefix]Receipt
	pace     *rate.Limiter
}

func newOutboxes() outboxes { return outboxes{map[Link]*outbox{}, map[Link]*outbox{}} }

func (o outboxes) open(l Link) { o.close(l); o.all[l] = nil } // most are never used

func (o outboxes) close(l Link) { delete(o.all, l); delete(o.busy, l) }

func (o outboxes) isOpen(l Link) bool { _, open := o.all[l]; return open }

func (o outboxes) use(l Link) *outbox {
	if o.all[l] == nil {
		o.all[l] = &outbox{map[netip.Prefix]bool{}, map[netip.Prefix]Receipt{}, rate.NewLimiter(messageRate, messageBurst)}
	}
	o.busy[l] = o.all[l]
	return o.all[l]
}

// announce notes that a provider is due the state of a block.
func (o outboxes) announce(l Link, block netip.Prefix) {
	if o.isOpen(l) {
		o.use(l).blocks[block] = true
	}
}

func (o outboxes) acknowledge(l Link, r Receipt) {
	if o.isOpen(l) && len(o.use(l).receipts) < maxWaiting {
		o.use(l).receipts[r.Destination] = r
	}
}

func (o outboxes) flush(now time.Time, send func(Link, Message), find func(Link, netip.Prefix) (Announcement, bool)) (next time.Time) {
	for _, l := range slices.Sorted(maps.Keys(o.busy)) {
		box := o.busy[l]
		if box.pace.AllowN(now, 1) {
			send(l, box.take(func(block netip.Prefix) (Announcement, bool) { return find(l, block) }))
		}
		if len(box.blocks)+len(box.receipts) == 0 {
			delete(o.busy, l)
		} else {
			next = deadline.Earliest(next, now.Add(time.Duration(max(0, 1-box.pace.TokensAt(now))*float64(time.Second/messageRate))+time.Millisecond))
		}
	}
	return next
}

// take goes in the maps' random order, so that no host can keep another's turn from coming.
func (box *outbox) take(find func(netip.Prefix) (Announcement, bool)) Message {
	var b batch
	for block := range box.blocks {
		if a, held := find(block); held && !add(&b, &b.Set, a) || !held && !add(&b, &b.Forget, block) {
			break
		}
		delete(box.blocks, block)
	}
	for block, r := range box.receipts {
		if !add(&b, &b.Receipts, r) {
			break
		}
		delete(box.receipts, block)
	}
	return b.Message
}
