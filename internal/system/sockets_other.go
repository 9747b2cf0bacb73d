//go:build !linux || portable

package system

import (
	"net"
	"os"
)

// SocketMode lets only a daemon's own user connect to it, since Peer cannot tell who has.
const SocketMode = 0o600

// Peer returns our own user, whom alone SocketMode admits.
func Peer(*net.UnixConn) *Process {
	return &Process{Uid: uint32(os.Geteuid()), Gid: uint32(os.Getegid())}
}

// Dialer returns an ordinary one. Only Linux has firewall marks.
func Dialer(int) *net.Dialer { return &net.Dialer{} }
