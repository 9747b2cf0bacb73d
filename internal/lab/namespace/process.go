package namespace

import (
	"errors"
	"fmt"
	"os"
	"strconv"
	"time"

	"golang.org/x/sys/unix"
)

// identity tells one namespace from another.
type identity struct{ device, inode uint64 }

func identify(path string) (identity, bool) {
	var stat unix.Stat_t
	err := unix.Stat(path, &stat)
	return identity{stat.Dev, stat.Ino}, err == nil
}

func identifyProcess(pid int) (identity, bool) { return identify(fmt.Sprintf("/proc/%d/ns/net", pid)) }

// Holds reports whether a process is alive, and in the namespace.
func (n Namespace) Holds(pid int) bool {
	ours, exists := identify(string(n))
	its, alive := identifyProcess(pid)
	return exists && alive && ours == its
}

// Empty kills every other process in the namespaces, and waits for their ends.
// It needs no record of them, so it also clears up after a crash.
func Empty(namespaces []Namespace) error {
	ours := map[identity]bool{}
	for _, n := range namespaces {
		if id, ok := identify(string(n)); ok {
			ours[id] = true
		}
	}
	var killed []int
	defer func() { awaitReaping(killed) }()
	for {
		entries, err := os.ReadDir("/proc")
		if err != nil {
			return err
		}
		var pids []int
		for _, entry := range entries {
			if pid, err := strconv.Atoi(entry.Name()); err == nil && pid != os.Getpid() {
				if id, ok := identifyProcess(pid); ok && ours[id] {
					pids = append(pids, pid)
				}
			}
		}
		// One of them may have had a child meanwhile, so look again.
		if err := Kill(pids...); err != nil || len(pids) == 0 {
			return err
		}
		killed = append(killed, pids...)
	}
}

// awaitReaping gives init a moment to clear the dead from the process table.
// In a container it may never do so.
func awaitReaping(pids []int) {
	limit := time.Now().Add(3 * time.Second)
	for _, pid := range pids {
		for unix.Kill(pid, 0) == nil && time.Now().Before(limit) {
			time.Sleep(10 * time.Millisecond)
		}
	}
}

// Kill sends SIGKILL to processes, and waits until they have let go of their files.
func Kill(pids ...int) error {
	const patience = 10 * time.Second
	handles := map[int]int{}
	for _, pid := range pids {
		if handle, err := unix.PidfdOpen(pid, 0); err == nil {
			defer unix.Close(handle)
			handles[pid] = handle
			_ = unix.PidfdSendSignal(handle, unix.SIGKILL, nil, 0) // it may just have ended
		} else if !errors.Is(err, unix.ESRCH) {
			return fmt.Errorf("killing process %d: %w", pid, err)
		}
	}
	for pid, handle := range handles {
		ended, err := 0, error(unix.EINTR)
		for errors.Is(err, unix.EINTR) {
			ended, err = unix.Poll([]unix.PollFd{{Fd: int32(handle), Events: unix.POLLIN}}, int(patience.Milliseconds()))
		}
		if ended <= 0 {
			return fmt.Errorf("process %d is still there %s after SIGKILL; try again", pid, patience)
		}
	}
	return nil
}

// Favour gives the leader of a session the first claim on the processors.
func Favour(pid int) error {
	// Where the scheduler groups by session, a priority counts only within its group.
	if err := os.WriteFile(fmt.Sprintf("/proc/%d/autogroup", pid), []byte("-20"), 0); err != nil && !errors.Is(err, os.ErrNotExist) {
		return err
	}
	return os.NewSyscallError("setpriority", unix.Setpriority(unix.PRIO_PGRP, pid, -20))
}
