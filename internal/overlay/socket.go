package overlay

import (
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"runtime"
	"slices"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/nira/nira/internal/kernel"
)

// This file is the UDP socket under QUIC. quic-go joins only packets of its largest size
// into one system call, which datagrams never have, and ends a connection at any error in sending.

const (
	// A train is datagrams of one size, but for a shorter last one, that the kernel takes in one call.
	maxCars, maxTrain = 64, 65000
	// maxWaiting bytes may wait to be sent.
	maxWaiting   = 256 << 10
	socketBuffer = 7 << 20
	// alwaysFits is UDP's payload in the 576 bytes that every IPv4 path should carry.
	alwaysFits = 548
)

// path is a remote address, and the local one to send from, or zero for the kernel's choice.
type path struct {
	remote netip.AddrPort
	local  netip.Addr
	text   string // quic-go compares it for each packet
}

func newPath(remote netip.AddrPort, local netip.Addr) *path {
	return &path{remote, local, netip.AddrPortFrom(remote.Addr().Unmap(), remote.Port()).String()}
}

func (*path) Network() string  { return "udp" }
func (p *path) String() string { return p.text }

type train struct {
	to          *path
	size, bytes int // of each datagram, and of all
}

type departures struct {
	trains []train
	data   []byte
}

// udp is what socket needs of a net.UDPConn.
type udp interface {
	net.PacketConn
	syscall.Conn
	SetReadBuffer(int) error
	SetWriteBuffer(int) error
}

// socket is a net.PacketConn for both IP versions, whose addresses are paths. One goroutine may read.
type socket struct {
	udp
	read  func(data, control []byte) (n, controlSize, flags int, from netip.AddrPort, err error)
	write func(data, control []byte, to netip.AddrPort) (n, controlSize int, err error)

	arrived, unread, control []byte
	size                     int // of each datagram in unread
	from                     *path

	mu      sync.Mutex
	changed sync.Cond
	waiting departures
	closed  bool
	sent    chan struct{} // closed after the last train

	// These belong to the sending goroutine. It sends singly once a device has refused a train.
	singly, fragmenting bool
}

// openSocket takes port 0 for one that only dials.
func openSocket(port int) (*socket, error) {
	conn, err := net.ListenUDP("udp", &net.UDPAddr{Port: port})
	if err != nil {
		return nil, err
	}
	s := &socket{udp: conn, read: conn.ReadMsgUDPAddrPort, write: conn.WriteMsgUDPAddrPort, arrived: make([]byte, 1<<16), control: make([]byte, 128), sent: make(chan struct{})}
	s.changed.L = &s.mu
	_ = kernel.Buffer(conn, socketBuffer) // without it, bursts are lost
	s.set(unix.SOL_UDP, unix.UDP_GRO, 1)
	if port != 0 {
		s.set(unix.IPPROTO_IPV6, unix.IPV6_RECVPKTINFO, 1)
	}
	go s.send()
	return s, nil
}

// set is for options that the socket can do without.
func (s *socket) set(level, option, value int) {
	if raw, err := s.SyscallConn(); err == nil {
		_ = kernel.SocketOption(level, option, value)("", "", raw)
	}
}

// ReadFrom returns the next datagram of the last train that came.
func (s *socket) ReadFrom(datagram []byte) (int, net.Addr, error) {
	for len(s.unread) == 0 {
		n, controlSize, _, remote, err := s.read(s.arrived, s.control)
		if err != nil {
			return 0, nil, err
		}
		var local netip.Addr
		s.unread, s.size = s.arrived[:n], n
		for rest := s.control[:controlSize]; len(rest) >= unix.SizeofCmsghdr; {
			header, data, next, _ := unix.ParseOneSocketControlMessage(rest)
			if rest = next; header.Level == unix.SOL_UDP && header.Type == unix.UDP_GRO {
				s.size = int(binary.NativeEndian.Uint32(data))
			} else if header.Level == unix.IPPROTO_IPV6 && header.Type == unix.IPV6_PKTINFO {
				local = netip.AddrFrom16([16]byte(data))
			}
		}
		if s.from == nil || s.from.remote != remote || s.from.local != local {
			s.from = newPath(remote, local)
		}
	}
	size := min(s.size, len(s.unread))
	n := copy(datagram, s.unread[:size])
	s.unread = s.unread[size:]
	return n, s.from, nil
}

// WriteTo queues a datagram. One that the network then refuses is simply lost.
func (s *socket) WriteTo(datagram []byte, addr net.Addr) (int, error) {
	next := train{addr.(*path), len(datagram), len(datagram)}
	s.mu.Lock()
	defer s.mu.Unlock()
	for len(s.waiting.data) >= maxWaiting && !s.closed {
		s.changed.Wait()
	}
	if s.closed {
		return 0, net.ErrClosed
	}
	w := &s.waiting
	if last := len(w.trains) - 1; last >= 0 && w.trains[last].takes(next) {
		w.trains[last].bytes += next.size
	} else {
		w.trains = append(w.trains, next)
	}
	w.data = append(w.data, datagram...)
	s.changed.Broadcast()
	return len(datagram), nil
}

func (t train) takes(next train) bool {
	return t.to == next.to && next.size <= t.size && t.bytes%t.size == 0 && t.bytes+next.size <= min(maxTrain, maxCars*t.size)
}

func (s *socket) send() {
	defer close(s.sent)
	for leaving := (departures{}); ; leaving.trains, leaving.data = leaving.trains[:0], leaving.data[:0] {
		s.mu.Lock()
		for len(s.waiting.trains) == 0 && !s.closed {
			s.changed.Wait()
		}
		s.mu.Unlock()
		runtime.Gosched() // whoever has woken us may have more
		s.mu.Lock()
		leaving, s.waiting = s.waiting, leaving
		s.changed.Broadcast()
		s.mu.Unlock()
		if len(leaving.trains) == 0 {
			return
		}
		data := leaving.data
		for _, t := range leaving.trains {
			s.sendTrain(t, data[:t.bytes])
			data = data[t.bytes:]
		}
	}
}

func (s *socket) sendTrain(t train, data []byte) {
	var source []byte
	if t.to.local.IsValid() {
		source = unix.PktInfo6(&unix.Inet6Pktinfo{Addr: t.to.local.As16()})
	}
	// An IPv4 path may be too narrow for QUIC's smallest packets, so routers may fragment those.
	if small := t.size <= smallestPacket; t.size > alwaysFits && small != s.fragmenting && t.to.remote.Addr().Unmap().Is4() {
		s.fragmenting = small
		discovery := unix.IP_PMTUDISC_PROBE
		if small {
			discovery = unix.IP_PMTUDISC_OMIT
		}
		s.set(unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, discovery)
	}
	if t.bytes > t.size && !s.singly {
		_, _, err := s.write(data, appendSegmentSize(source, t.size), t.to.remote)
		if err == nil {
			return
		}
		// EIO is a device that cannot do it. Any other error may be this train's alone.
		s.singly = errors.Is(err, unix.EIO)
	}
	for datagram := range slices.Chunk(data, t.size) {
		if _, _, err := s.write(datagram, source, t.to.remote); errors.Is(err, unix.EINVAL) && source != nil { // the address has gone
			_, _, _ = s.write(datagram, nil, t.to.remote) // any other failure is a loss
		}
	}
}

func appendSegmentSize(control []byte, size int) []byte {
	header := unix.Cmsghdr{Level: unix.SOL_UDP, Type: unix.UDP_SEGMENT}
	header.SetLen(unix.CmsgLen(2))
	control, _ = binary.Append(control, binary.NativeEndian, header) // its size is fixed
	return append(binary.NativeEndian.AppendUint16(control, uint16(size)), make([]byte, unix.CmsgSpace(2)-unix.CmsgLen(2))...)
}

// Close first sends what is waiting, which may say why a connection has ended.
func (s *socket) Close() error {
	s.mu.Lock()
	s.closed = true
	s.changed.Broadcast()
	s.mu.Unlock()
	<-s.sent
	return s.udp.Close()
}
