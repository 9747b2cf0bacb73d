package program

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/nira/nira/internal/interior/sandbox"
	"github.com/nira/nira/internal/loop"
)

const (
	// retryAfter follows a failure, which a busy core or a wrong clock may have caused.
	retryAfter = 30 * time.Second
	// fetchAgain is the pause between attempts, and fetchPatience how long they may fail before that is a problem.
	fetchAgain, fetchPatience = 250 * time.Millisecond, time.Minute
)

// module is one that the order names. Those of the previous program stay compiled, so a roll-back is quick.
type module struct {
	code *sandbox.Module // nil until it is loaded
	err  error
	stop context.CancelFunc
	// users are the goroutines that may touch the code.
	users sync.WaitGroup
}

// stock starts to load each wanted module, and lets go of the rest.
func (r *Runner) stock(wanted []string) {
	for hash, m := range r.modules {
		if !slices.Contains(wanted, hash) {
			m.stop()
			m.users.Done()
			delete(r.modules, hash)
		}
	}
	for _, hash := range wanted {
		if r.modules[hash] == nil {
			ctx, stop := context.WithCancel(r.ctx)
			m := &module{stop: stop}
			m.users.Add(1) // for the order itself
			r.modules[hash] = m
			r.tasks.Go(func() { r.keep(ctx, hash, m) })
		}
	}
}

// keep loads a module, and frees it once it has no users.
func (r *Runner) keep(ctx context.Context, hash string, m *module) {
	for start := time.Now(); ; {
		code, err := r.library.load(ctx, hash)
		if err == nil {
			r.loop.Post(func() { m.code, m.err = code, nil })
			m.users.Wait()
			code.Close()
			return
		}
		pause := fetchAgain
		if !errors.Is(err, errAbsent) || time.Since(start) > fetchPatience {
			r.loop.Post(func() { m.err = err })
			pause = retryAfter
		}
		if !loop.Sleep(ctx, pause) {
			return
		}
	}
}
