package kernel

import (
	"errors"
	"syscall"

	"golang.org/x/sys/unix"
)

// SocketOption returns a Control function, for a net.Dialer or a
// net.ListenConfig, that sets an option unless its value is 0.
func SocketOption(level, option, value int) func(network, address string, conn syscall.RawConn) error {
	return func(_, _ string, conn syscall.RawConn) error {
		if value == 0 {
			return nil
		}
		var setErr error
		err := conn.Control(func(fd uintptr) { setErr = unix.SetsockoptInt(int(fd), level, option, value) })
		return errors.Join(err, setErr)
	}
}
