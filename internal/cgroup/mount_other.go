//go:build !linux || portable

package cgroup

// Only Linux has control groups. Elsewhere a policy that names one can still be read.

func mount() string { return "" }

func inode(string) uint64 { return 0 }
