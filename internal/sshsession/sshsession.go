// Package sshsession finds the ssh connection under which this process runs.
package sshsession

import (
	"net/netip"
	"os"
	"strconv"
	"strings"

	"github.com/prometheus/procfs"

	"github.com/nira/nira/internal/api"
)

// sshd sets this to the client's address and port, and then its own.
const variable = "SSH_CONNECTION"

// Find returns nil if there is none. sudo clears the environment, so it looks in each parent's too.
func Find() *api.Connection {
	found := parse(os.Getenv(variable))
	for pid := os.Getppid(); found == nil && pid > 1; {
		parent, err := procfs.NewProc(pid)
		if err != nil {
			break
		}
		environment, _ := parent.Environ() // another user's is closed to us
		for _, entry := range environment {
			if value, ok := strings.CutPrefix(entry, variable+"="); ok {
				found = parse(value)
			}
		}
		stat, _ := parent.Stat() // one that has gone has no parent
		pid = stat.PPID
	}
	return found
}

func parse(value string) *api.Connection {
	fields := strings.Fields(value)
	if len(fields) != 4 {
		return nil
	}
	src, srcErr := netip.ParseAddr(fields[0])
	dst, dstErr := netip.ParseAddr(fields[2])
	port, portErr := strconv.ParseUint(fields[3], 10, 16)
	if srcErr != nil || dstErr != nil || portErr != nil {
		return nil
	}
	return &api.Connection{Src: src, Dst: dst, Port: uint16(port)}
}
