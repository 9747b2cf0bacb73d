// Package cgroup finds version 2 control groups, by which nftables can tell one
// program's packets from another's, and makes those of "nira run".
package cgroup

import (
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"path"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
)

// prefix starts the name of each group that we make.
const prefix = "nira-run-"

// Group is a group's path, as in /proc/PID/cgroup.
type Group string

func (g Group) folder() string { return filepath.Join(mount(), path.Clean("/"+string(g))) }

// ID identifies a group to nftables. The zero value is no group.
type ID struct {
	Inode uint64
	Level uint32
}

// ID returns zero while the group does not exist.
func (g Group) ID() ID {
	number := inode(g.folder())
	if mount() == "" || number == 0 {
		return ID{}
	}
	return ID{number, uint32(strings.Count(strings.TrimSuffix(path.Clean("/"+string(g)), "/"), "/"))}
}

// Of returns a process's group.
func Of(pid int) (Group, error) {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/cgroup", pid))
	_, present, found := strings.Cut("\n"+string(text), "\n0::")
	if err != nil || !found || mount() == "" {
		return "", errors.Join(errors.New("this needs version 2 control groups, mounted at /sys/fs/cgroup"), err)
	}
	return Group(strings.TrimSpace(present)), nil
}

// MemoryLimit returns the least limit of our group and those above it, in bytes.
func MemoryLimit() uint64 {
	least := uint64(math.MaxUint64)
	own, err := Of(os.Getpid())
	for g, last := own, Group(""); err == nil && g != last; g, last = Group(path.Dir(string(g))), g {
		text, _ := os.ReadFile(filepath.Join(g.folder(), "memory.max")) // missing, or "max", where there is none
		if limit, err := strconv.ParseUint(strings.TrimSpace(string(text)), 10, 64); err == nil {
			least = min(least, limit)
		}
	}
	return least
}

// Enclose moves a process into a new group inside its present one, so that it
// stays under the same limits.
func Enclose(pid int) (Group, error) {
	present, err := Of(pid)
	if err != nil {
		return "", err
	}
	folder, err := os.MkdirTemp(present.folder(), prefix)
	if err != nil {
		return "", err
	}
	g := Group(strings.TrimPrefix(folder, mount()))
	if err := errors.Join(os.Chmod(folder, 0o755), os.WriteFile(filepath.Join(folder, "cgroup.procs"), []byte(strconv.Itoa(pid)), 0)); err != nil {
		g.Release()
		return "", err
	}
	return g, nil
}

// Release removes a group unless a process is in it, and reports whether it is gone.
func (g Group) Release() bool {
	err := syscall.Rmdir(g.folder())
	return err == nil || errors.Is(err, fs.ErrNotExist)
}

// Sweep removes the empty groups that killed agents have left.
func Sweep() {
	var ours []string
	_ = filepath.WalkDir(mount(), func(folder string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() && strings.HasPrefix(entry.Name(), prefix) {
			ours = append(ours, folder)
		}
		return nil
	})
	for i := range ours {
		_ = syscall.Rmdir(ours[len(ours)-1-i]) // the innermost first
	}
}
