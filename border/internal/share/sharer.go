package share

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"reflect"
	"slices"
	"sync/atomic"
	"time"

	"github.com/google/nftables"
	"github.com/mdlayher/netlink"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/kernel"
	"github.com/nira/nira/internal/loop"
)

const (
	tableName = "nira_shares"
	// retryAfter is the pause after a change that the kernel refused.
	retryAfter = time.Second
)

// Sharer is safe for concurrent use. It works in a goroutine of its own, since thousands of queues
// take seconds to make, and the border must not keep news of a failure waiting.
type Sharer struct {
	log     *slog.Logger
	problem func(error)

	plan     atomic.Pointer[Plan]
	outcomes atomic.Pointer[[]outcome]
	due      chan struct{}
	touched  atomic.Bool // something else has changed a queue
}

// New returns a Sharer that tells problem of each new trouble, and nil when there is none left.
func New(log *slog.Logger, problem func(error)) *Sharer {
	return &Sharer{log: log, problem: problem, due: make(chan struct{}, 1)}
}

// Set gives the plan, which must not change. Until the first, an earlier run's queues serve.
func (s *Sharer) Set(p Plan) {
	if old := s.plan.Swap(&p); old == nil || !reflect.DeepEqual(*old, p) {
		loop.Signal(s.due)
	}
}

// Run follows the plans until the context ends, and leaves the queues in the kernel.
func (s *Sharer) Run(ctx context.Context) error {
	// A border that has never had a rate pays nothing.
	for needed := false; !needed; {
		select {
		case <-s.due:
			needed = len(s.plan.Load().Links) > 0 || leftOver()
		case <-ctx.Done():
			return nil
		}
	}
	r, err := openReconciler(s.log)
	if err != nil {
		return fmt.Errorf("sharing links: %w", err)
	}
	defer r.close()
	events, err := netlink.Dial(unix.NETLINK_ROUTE, &netlink.Config{Groups: unix.RTMGRP_TC})
	if err != nil {
		return fmt.Errorf("watching queues: %w", err)
	}
	defer events.Close()
	tasks, ctx := errgroup.WithContext(ctx)
	tasks.Go(func() error { return r.keeper.Watch(ctx) })
	tasks.Go(func() error { return s.watch(ctx, events, r.tc.PID()) })
	s.follow(ctx, r)
	return tasks.Wait()
}

func leftOver() bool {
	_, err := new(nftables.Conn).ListTableOfFamily(tableName, nftables.TableFamilyIPv6)
	return err == nil
}

func (s *Sharer) watch(ctx context.Context, conn *netlink.Conn, own uint32) error {
	err := kernel.Follow(ctx, conn, func(events []netlink.Message, lost bool) {
		if lost || slices.ContainsFunc(events, func(m netlink.Message) bool { return m.Header.PID != own }) {
			s.touched.Store(true)
			loop.Signal(s.due)
		}
	})
	if err != nil {
		return fmt.Errorf("watching queues: %w", err)
	}
	return nil
}

func (s *Sharer) follow(ctx context.Context, r *reconciler) {
	told := fmt.Sprint(error(nil))
	for ctx.Err() == nil {
		if s.touched.Swap(false) {
			clear(r.applied)
		}
		outcomes, err := r.apply(ctx, *s.plan.Load())
		s.outcomes.Store(&outcomes)
		var retry <-chan time.Time
		if err != nil {
			retry = time.After(retryAfter)
		} else if i := slices.IndexFunc(outcomes, func(o outcome) bool { return o.Problem != "" }); i >= 0 {
			err = errors.New(outcomes[i].Problem)
		}
		if fmt.Sprint(err) != told {
			told = fmt.Sprint(err)
			s.problem(err)
		}
		select {
		case <-s.due:
		case <-r.keeper.Changed():
		case <-retry:
		case <-ctx.Done():
		}
	}
}

// Read returns each link that has a rate, with the kernel's counts.
func (s *Sharer) Read() (links []api.SharedLink) {
	outcomes := s.outcomes.Load()
	if outcomes == nil || len(*outcomes) == 0 {
		return nil
	}
	conn, dialErr := dial()
	if dialErr == nil {
		defer conn.Close()
	}
	for _, o := range *outcomes {
		err := dialErr
		if o.Queues = []api.Queue{}; err == nil && o.index != 0 {
			o.Queues, err = o.read(conn)
		}
		if err != nil {
			o.Problem = cmp.Or(o.Problem, err.Error())
		}
		links = append(links, o.SharedLink)
	}
	return links
}

// read leaves out the parts of the domain's share that have never had a packet.
func (o outcome) read(conn tc) ([]api.Queue, error) {
	classes, err := conn.classes(o.index)
	counts, queues := make(map[uint32]found, len(classes)), []api.Queue{}
	for _, c := range classes {
		counts[c.id] = c
	}
	for _, r := range o.rows {
		c := counts[r.class]
		if r.Bytes, r.Dropped, r.Waiting = c.bytes, c.dropped, c.waiting; r.Assured+r.Bytes+r.Dropped+r.Waiting > 0 {
			queues = append(queues, r.Queue)
		}
	}
	return queues, err
}
