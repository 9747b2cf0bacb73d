//go:build !portable

package study

import (
	"math"
	"runtime"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"

	"github.com/nira/nira/internal/cgroup"
)

func askForHugePages(heap Size) {
	// Page faults take much of a large run's time, and Go asks for no huge pages.
	// The heap grows into this space once it is free. Go clears a block if any of it
	// has been used before, so there are many blocks.
	const block = 32 << 20
	space := make([][]byte, int(heap)/block)
	for i := range space {
		space[i] = make([]byte, block)
		_ = unix.Madvise(space[i], unix.MADV_HUGEPAGE) // only a hint
	}
	runtime.KeepAlive(space)
	runtime.GC()
}

// freeMemory is the least of what the machine, our control group and our limits allow.
func freeMemory() Size {
	free := min(math.MaxInt64, cgroup.MemoryLimit())
	if proc, err := procfs.NewDefaultFS(); err == nil {
		if info, err := proc.Meminfo(); err == nil && info.MemAvailableBytes != nil {
			free = min(free, *info.MemAvailableBytes)
		}
	}
	var used procfs.ProcStatus
	if self, err := procfs.Self(); err == nil {
		used, _ = self.NewStatus() // what is unknown counts as unused
	}
	// Go reserves much address space that it never touches.
	for resource, taken := range map[int]uint64{unix.RLIMIT_AS: used.VmSize, unix.RLIMIT_DATA: used.VmData} {
		var limit unix.Rlimit
		if unix.Getrlimit(resource, &limit) == nil {
			free = min(free, limit.Cur-min(limit.Cur, taken))
		}
	}
	return Size(max(free, 1))
}
