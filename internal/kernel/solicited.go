package kernel

import (
	"errors"
	"time"

	"github.com/mdlayher/ndp"
	"golang.org/x/sys/unix"
)

// joinTime is more than the kernel needs to join a new address's group itself.
const joinTime = time.Second

// solicited lets a new address hear neighbour solicitations at once. The kernel joins its group
// later, in a worker. On a busy host a router's first solicitation can come sooner, and the
// router then holds the address's packets for a second. So a socket joins the group beforehand.
type solicited struct {
	socket   int
	joined   []unix.IPv6Mreq
	joinedAt time.Time
}

// openSolicited returns nil where there is no IPv6, and so no address either.
func openSolicited() (*solicited, error) {
	socket, err := unix.Socket(unix.AF_INET6, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if errors.Is(err, unix.EAFNOSUPPORT) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	return &solicited{socket: socket}, nil
}

// join ignores failure, after which the kernel's own joining has to do.
func (s *solicited) join(a Address) {
	if time.Since(s.joinedAt) > joinTime {
		for _, request := range s.joined {
			_ = unix.SetsockoptIPv6Mreq(s.socket, unix.IPPROTO_IPV6, unix.IPV6_LEAVE_GROUP, &request)
		}
		s.joined = nil
	}
	group, _ := ndp.SolicitedNodeMulticast(a.Addr)
	request := unix.IPv6Mreq{Multiaddr: group.As16(), Interface: uint32(a.Link)}
	if unix.SetsockoptIPv6Mreq(s.socket, unix.IPPROTO_IPV6, unix.IPV6_JOIN_GROUP, &request) == nil {
		s.joined, s.joinedAt = append(s.joined, request), time.Now()
	}
}

// expect goes before an address is added. A link with no MAC address has no neighbour discovery.
func (k *Keeper) expect(a Address) {
	if k.solicited == nil {
		return
	}
	links, _ := k.Links() // an error shows where they are needed
	for _, l := range links {
		if l.Index == a.Link && l.MAC != [6]byte{} {
			k.solicited.join(a)
		}
	}
}
