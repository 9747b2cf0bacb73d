// Package namespace makes, enters and removes network namespaces, each held by
// a bind mount on a file.
package namespace

import (
	"errors"
	"fmt"
	"os"
	"runtime"

	"golang.org/x/sys/unix"
)

const ownThread = "/proc/thread-self/ns/net"

// Namespace is the file that holds one.
type Namespace string

// Create makes the namespace.
func (n Namespace) Create() error {
	if err := os.WriteFile(string(n), nil, 0o400); err != nil {
		return err
	}
	return away(func() error {
		if err := unix.Unshare(unix.CLONE_NEWNET); err != nil {
			return fmt.Errorf("making a network namespace: %w", err)
		}
		return os.NewSyscallError("mount", unix.Mount(ownThread, string(n), "", unix.MS_BIND, ""))
	})
}

// Run calls f on a thread inside the namespace. Sockets that f opens, and
// processes that it starts, stay there.
func (n Namespace) Run(f func() error) error {
	return away(func() error {
		if err := n.Enter(); err != nil {
			return err
		}
		return f()
	})
}

// Enter moves the calling thread, which must be locked, into the namespace.
func (n Namespace) Enter() error {
	f, err := os.Open(string(n))
	if err != nil {
		return err
	}
	defer f.Close()
	return os.NewSyscallError("setns", unix.Setns(int(f.Fd()), unix.CLONE_NEWNET))
}

// away lets f change its thread's namespace. A thread that cannot be brought
// back ends with its goroutine.
func away(f func() error) error {
	result := make(chan error)
	go func() {
		runtime.LockOSThread()
		home, err := os.Open(ownThread)
		if err == nil {
			err = f()
			if unix.Setns(int(home.Fd()), unix.CLONE_NEWNET) == nil {
				runtime.UnlockOSThread()
			}
			_ = home.Close()
		}
		result <- err
	}()
	return <-result
}

// Remove lets go of the namespace. It ends once no process is in it.
func (n Namespace) Remove() error {
	err := os.Remove(string(n))
	if errors.Is(err, unix.EBUSY) { // it got as far as being mounted
		return errors.Join(os.NewSyscallError("umount", unix.Unmount(string(n), unix.MNT_DETACH)), os.Remove(string(n)))
	}
	return err
}
