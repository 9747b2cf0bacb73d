//go:build !portable

package dnsserver

import (
	"encoding/binary"
	"net"
	"net/netip"
	"os"
	"strconv"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// This file is recvmmsg and sendmmsg. x/net has them too, but it allocates an
// address for each datagram.

const (
	batchSize = 64
	// linger is how long a busy reader looks for more before it sleeps. Sleeping and
	// being woken take longer.
	linger = 200 * time.Microsecond
	// Each datagram that finds others waiting earns a credit, and a look in vain costs
	// so many. So a reader that is idle, or that shares its client's processor, sleeps.
	lingerCost = 500
)

// datagram is valid until the next batch.
type datagram struct {
	data, control []byte
	from          netip.AddrPort
	reply         [UDPSize]byte
	address       [unix.SizeofSockaddrInet6]byte
	controlSpace  [8]uint64 // aligned, as the kernel's headers are
	dataSpace     [maxDatagram]byte
}

// header is the kernel's mmsghdr.
type header struct {
	unix.Msghdr
	length uint32
}

type batch struct {
	conn            syscall.RawConn
	datagrams       [batchSize]datagram
	in, out         [batchSize]header
	inData, outData [batchSize]unix.Iovec
	received        int
	replies         int
	credit          int
	errno           syscall.Errno
	// Made once, since each method value allocates.
	receiveFunc func(uintptr) bool
	sendFunc    func(uintptr)
}

func newBatch(conn *net.UDPConn) (b *batch, err error) {
	b = &batch{received: batchSize}
	b.receiveFunc, b.sendFunc = b.tryReceive, b.trySend
	for i := range b.datagrams {
		d := &b.datagrams[i]
		b.inData[i].Base = &d.dataSpace[0]
		b.inData[i].SetLen(maxDatagram)
		b.in[i].Msghdr = unix.Msghdr{Name: &d.address[0], Iov: &b.inData[i], Iovlen: 1, Control: (*byte)(unsafe.Pointer(&d.controlSpace))}
	}
	b.conn, err = conn.SyscallConn()
	return b, err
}

// receive waits for at least one datagram.
func (b *batch) receive() ([]datagram, error) {
	for i := range b.received {
		b.in[i].Namelen = unix.SizeofSockaddrInet6
		b.in[i].SetControllen(int(unsafe.Sizeof(b.datagrams[i].controlSpace)))
	}
	if err := b.conn.Read(b.receiveFunc); err != nil {
		return nil, err
	} else if b.errno != 0 {
		return nil, os.NewSyscallError("recvmmsg", b.errno)
	}
	for i := range b.received {
		d, h := &b.datagrams[i], &b.in[i]
		d.data, d.control, d.from = d.dataSpace[:h.length], unsafe.Slice(h.Control, h.Controllen), addressOf(&d.address)
		anyInterface(d.control)
	}
	return b.datagrams[:b.received], nil
}

// The socket never blocks, so the scheduler need not hear of these calls.
func mmsg(call, fd uintptr, headers []header) (int, syscall.Errno) {
	n, _, errno := unix.RawSyscall6(call, fd, uintptr(unsafe.Pointer(&headers[0])), uintptr(len(headers)), 0, 0, 0)
	if errno != 0 {
		return 0, errno
	}
	return int(n), 0
}

func (b *batch) tryReceive(fd uintptr) bool {
	b.received, b.errno = mmsg(unix.SYS_RECVMMSG, fd, b.in[:])
	if b.errno == unix.EAGAIN && b.credit >= lingerCost {
		for start := time.Now(); b.errno == unix.EAGAIN && time.Since(start) < linger; {
			b.received, b.errno = mmsg(unix.SYS_RECVMMSG, fd, b.in[:])
		}
		if b.errno == unix.EAGAIN {
			b.credit -= lingerCost
		}
	}
	b.credit = min(b.credit+max(0, b.received-1), 4*lingerCost)
	return b.errno != unix.EAGAIN
}

func addressOf(raw *[unix.SizeofSockaddrInet6]byte) netip.AddrPort {
	port := binary.BigEndian.Uint16(raw[2:])
	if binary.NativeEndian.Uint16(raw[:]) == unix.AF_INET {
		return netip.AddrPortFrom(netip.AddrFrom4([4]byte(raw[4:])), port)
	}
	addr := netip.AddrFrom16([16]byte(raw[8:])).Unmap()
	if scope := binary.NativeEndian.Uint32(raw[24:]); scope != 0 {
		addr = addr.WithZone(strconv.Itoa(int(scope)))
	}
	return netip.AddrPortFrom(addr, port)
}

// anyInterface turns the control message that says where a datagram came to into
// one that sends the reply from there, by whichever interface the routes choose.
func anyInterface(control []byte) {
	switch data := control[min(len(control), unix.SizeofCmsghdr):]; {
	case len(data) >= unix.SizeofInet6Pktinfo:
		clear(data[16:20])
	case len(data) >= unix.SizeofInet4Pktinfo:
		clear(data[:4])
	}
}

// reply queues the reply to a datagram, unless it is empty.
func (b *batch) reply(to int, data []byte) {
	if len(data) == 0 {
		return
	}
	vector, h := &b.outData[b.replies], &b.out[b.replies]
	vector.Base = &data[0]
	vector.SetLen(len(data))
	h.Msghdr = b.in[to].Msghdr
	h.Iov, h.Flags = vector, 0
	b.replies++
}

func (b *batch) send() {
	_ = b.conn.Control(b.sendFunc) // a closed socket shows at the next receive
	b.replies = 0
}

// trySend passes over a reply that cannot be sent, as if the network had lost it.
func (b *batch) trySend(fd uintptr) {
	for next := 0; next < b.replies; {
		sent, _ := mmsg(unix.SYS_SENDMMSG, fd, b.out[next:b.replies])
		next += max(1, sent)
	}
}
