//go:build !portable

package system

import (
	"errors"
	"net"
	"syscall"

	"golang.org/x/sys/unix"
)

// SocketMode lets anyone connect to a daemon, since Peer tells who has.
const SocketMode = 0o666

// Peer returns nil if the kernel does not say.
func Peer(conn *net.UnixConn) (who *Process) {
	if raw, err := conn.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			if c, err := unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED); err == nil {
				who = &Process{c.Pid, c.Uid, c.Gid}
			}
		})
	}
	return who
}

// SetOption sets one of a socket's integers.
func SetOption(raw syscall.RawConn, level, option, value int) error {
	var setErr error
	err := raw.Control(func(fd uintptr) { setErr = unix.SetsockoptInt(int(fd), level, option, value) })
	return errors.Join(err, setErr)
}

// Dialer returns one whose packets have a firewall mark, unless that is 0, and whose
// UDP sockets fail at an ICMPv6 error.
func Dialer(mark int) *net.Dialer {
	return &net.Dialer{Control: func(network, _ string, raw syscall.RawConn) (err error) {
		if network == "udp6" {
			err = SetOption(raw, unix.SOL_IPV6, unix.IPV6_RECVERR, 1)
		}
		if err == nil && mark != 0 {
			err = SetOption(raw, unix.SOL_SOCKET, unix.SO_MARK, mark)
		}
		return err
	}}
}
