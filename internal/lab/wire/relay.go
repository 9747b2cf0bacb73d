package wire

import (
	"os"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/nira/nira/internal/lab/namespace"
)

const (
	// inFlight frames may be on a delayed wire: 100 ms at 1 Gbit/s.
	inFlight    = 10000
	frameHeader = 14
	maxFrame    = 9000 + frameHeader
	// firstFile follows standard input, output and error.
	firstFile = 3
)

// Relay is the body of the process that delays frames. It inherits one TAP for
// each delay, and writes each frame back into its TAP that much later.
func Relay(delays []time.Duration) error {
	_ = namespace.Favour(os.Getpid()) // a wire does not slow down when the nodes are busy
	var all errgroup.Group
	for i, delay := range delays {
		if err := unix.SetNonblock(firstFile+i, true); err != nil {
			return os.NewSyscallError("fcntl", err)
		}
		all.Go(func() error { return relay(os.NewFile(uintptr(firstFile+i), "tap"), delay) })
	}
	return all.Wait()
}

func relay(tap *os.File, delay time.Duration) error {
	type frame struct {
		data []byte
		due  time.Time
	}
	queue := make(chan frame, inFlight)
	defer close(queue)
	go func() {
		for f := range queue {
			// Go's own timers may be a millisecond late.
			for wait := time.Until(f.due); wait > 0; wait = time.Until(f.due) {
				_ = unix.Nanosleep(new(unix.NsecToTimespec(wait.Nanoseconds())), nil)
			}
			_, _ = tap.Write(f.data) // as if lost
		}
	}()
	buffer := make([]byte, maxFrame)
	for {
		n, err := tap.Read(buffer)
		if err != nil {
			return err
		}
		select {
		case queue <- frame{slices.Clone(buffer[:min(n, maxFrame)]), time.Now().Add(delay)}:
		default:
		}
	}
}
