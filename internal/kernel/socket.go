package kernel

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"syscall"
	"time"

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

// Buffer gives a socket room for a burst in each direction, whatever the system's limit.
func Buffer(conn syscall.Conn, bytes int) error {
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	return errors.Join(SocketOption(unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, bytes)("", "", raw), SocketOption(unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, bytes)("", "", raw))
}

// Stamp has the kernel note when each datagram arrives, for Waited.
func Stamp(conn syscall.Conn) error {
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	return SocketOption(unix.SOL_SOCKET, unix.SO_TIMESTAMPNS_NEW, 1)("", "", raw)
}

// Waited returns how long a datagram has been here, given its control messages.
func Waited(control []byte) time.Duration {
	for len(control) >= unix.SizeofCmsghdr {
		header, data, rest, err := unix.ParseOneSocketControlMessage(control)
		if control = rest; err == nil && header.Level == unix.SOL_SOCKET && header.Type == unix.SO_TIMESTAMPNS_NEW && len(data) == 16 {
			return time.Since(time.Unix(int64(binary.NativeEndian.Uint64(data)), int64(binary.NativeEndian.Uint64(data[8:]))))
		}
	}
	return 0
}

// Send never waits: a datagram that finds the socket full is dropped, as it
// might be on the wire.
func Send(conn syscall.Conn, datagram, control []byte, to netip.AddrPort) error {
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	var sendErr error
	err = raw.Control(func(fd uintptr) {
		sendErr = unix.Sendmsg(int(fd), datagram, control, &unix.SockaddrInet6{Addr: to.Addr().As16(), Port: int(to.Port())}, 0)
	})
	return errors.Join(err, sendErr)
}

// MarkMessage returns the control message that gives one datagram a firewall mark.
func MarkMessage(mark uint32) []byte {
	header := unix.Cmsghdr{Level: unix.SOL_SOCKET, Type: unix.SO_MARK}
	header.SetLen(unix.CmsgLen(4))
	message, _ := binary.Append(nil, binary.NativeEndian, header) // its size is fixed
	message = binary.NativeEndian.AppendUint32(message, mark)
	return append(message, make([]byte, unix.CmsgSpace(4)-len(message))...)
}
