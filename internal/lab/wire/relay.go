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

// Corrupt is the treatment that changes a frame's last bit. Any other is a delay.
const Corrupt = "corrupt"

// Relay is the body of the process that delays or corrupts frames. It inherits one TAP
// for each treatment, and writes each frame back into its TAP. The kernel then
// knows nothing of the frame's checksum, so the receiver checks it.
func Relay(treatments []string) error {
	_ = namespace.Favour(os.Getpid()) // a wire does not slow down when the nodes are busy
	var all errgroup.Group
	for i, treatment := range treatments {
		delay, err := time.ParseDuration(treatment)
		if err != nil && treatment != Corrupt {
			return err
		}
		if err := unix.SetNonblock(firstFile+i, true); err != nil {
			return os.NewSyscallError("fcntl", err)
		}
		all.Go(func() error { return relay(os.NewFile(uintptr(firstFile+i), "tap"), delay, treatment == Corrupt) })
	}
	return all.Wait()
}

func relay(tap *os.File, delay time.Duration, corrupt bool) error {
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
		data := slices.Clone(buffer[:min(n, maxFrame)])
		if corrupt {
			data[len(data)-1] ^= 1
		}
		select {
		case queue <- frame{data, time.Now().Add(delay)}:
		default:
		}
	}
}
