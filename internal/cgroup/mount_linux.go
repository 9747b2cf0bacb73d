//go:build !portable

package cgroup

import "golang.org/x/sys/unix"

// mount returns where the hierarchy is, or "".
func mount() string {
	for _, folder := range []string{"/sys/fs/cgroup", "/sys/fs/cgroup/unified"} {
		var stat unix.Statfs_t
		if unix.Statfs(folder, &stat) == nil && stat.Type == unix.CGROUP2_SUPER_MAGIC {
			return folder
		}
	}
	return ""
}

// inode returns 0 for a folder that does not exist.
func inode(folder string) uint64 {
	var stat unix.Stat_t
	if unix.Stat(folder, &stat) != nil {
		return 0
	}
	return stat.Ino
}
