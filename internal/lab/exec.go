package lab

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
)

// Exec replaces this process with a command inside a node. It returns only on failure.
func (l Lab) Exec(name addressing.Domain, command []string) error {
	if err := l.Enter(name); err != nil {
		return err
	}
	bin, err := l.linkProgram()
	if err != nil {
		return explain(err)
	}
	if err := errors.Join(os.Setenv("PATH", bin+":"+os.Getenv("PATH")), os.Setenv(api.SocketVariable, l.Socket(name))); err != nil {
		return err
	}
	program, err := exec.LookPath(command[0])
	if err != nil {
		return fmt.Errorf("%w; install it on this machine, whose files the lab's nodes share", err)
	}
	return os.NewSyscallError("exec "+program, unix.Exec(program, command, os.Environ()))
}

// Enter puts the calling goroutine inside a node for good, and so the processes that it starts.
func (l Lab) Enter(name addressing.Domain) error {
	p, err := l.load()
	if err != nil {
		return err
	}
	n, err := p.node(name)
	if err != nil {
		return err
	}
	runtime.LockOSThread() // the namespaces are this thread's
	return explain(l.enter(n))
}

// linkProgram returns a folder in which "nira" is this program.
func (l Lab) linkProgram() (string, error) {
	program, err := os.Executable()
	bin := filepath.Join(l.folder, binFolder)
	if target, _ := os.Readlink(filepath.Join(bin, "nira")); err != nil || target == program {
		return bin, err
	}
	fresh := filepath.Join(bin, strconv.Itoa(os.Getpid()))
	return bin, errors.Join(os.MkdirAll(bin, 0o755), os.Symlink(program, fresh), os.Rename(fresh, filepath.Join(bin, "nira")))
}

// enter gives the thread a node's network, and a private view of the files
// that describe a network.
func (l Lab) enter(n *node) error {
	if err := l.Namespace(n.Name).Enter(); err != nil {
		return err
	}
	if err := unix.Unshare(unix.CLONE_NEWNS); err != nil {
		return os.NewSyscallError("unshare", err)
	}
	if err := unix.Mount("", "/", "", unix.MS_SLAVE|unix.MS_REC, ""); err != nil {
		return os.NewSyscallError("mount", err)
	}
	for _, file := range []string{"resolv.conf", "nsswitch.conf"} {
		// Without these files, the C library asks localhost, where the agent listens.
		if err := overlay(l.Path(n.Name, file), "/etc/"+file, nil); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return fmt.Errorf("mounting /etc/%s: %w", file, err)
		}
	}
	// A new /sys lists the node's interfaces. Some containers refuse it, and few
	// commands care.
	_ = overlay("/sys/fs", "/sys/fs", func() error { return unix.Mount("sysfs", "/sys", "sysfs", 0, "") })
	return nil
}

// overlay mounts what is at source on target, which may be a dangling link.
// Between taking the one and placing it, it calls meanwhile.
func overlay(source, target string, meanwhile func() error) error {
	tree, err := unix.OpenTree(unix.AT_FDCWD, source, unix.OPEN_TREE_CLONE|unix.OPEN_TREE_CLOEXEC|unix.AT_RECURSIVE)
	if err != nil {
		return err
	}
	defer unix.Close(tree)
	if meanwhile != nil {
		if err := meanwhile(); err != nil {
			return err
		}
	}
	return unix.MoveMount(tree, "", unix.AT_FDCWD, target, unix.MOVE_MOUNT_F_EMPTY_PATH)
}
