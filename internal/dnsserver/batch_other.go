//go:build !linux || portable

package dnsserver

import (
	"math"
	"net"
	"net/netip"
)

// This file is UDP where there is no recvmmsg: one socket, and batches of one datagram.

const sharesPorts = false

func listenUDP(family string, address netip.AddrPort, _ bool) (*net.UDPConn, error) {
	conn, err := net.ListenUDP("udp"+family, net.UDPAddrFromAddrPort(address))
	if err == nil { // a system that refuses keeps its default
		_, _ = conn.SetReadBuffer(socketBuffer), conn.SetWriteBuffer(socketBuffer)
	}
	return conn, err
}

// datagram is valid until the next batch.
type datagram struct {
	data, control []byte
	from          netip.AddrPort
	reply         [UDPSize]byte
}

type batch struct {
	conn      *net.UDPConn
	datagrams [1]datagram
	// space holds any datagram, since Windows makes an error of one that is cut short.
	space [math.MaxUint16]byte
}

func newBatch(conn *net.UDPConn) (*batch, error) { return &batch{conn: conn}, nil }

func (b *batch) receive() ([]datagram, error) {
	n, from, err := b.conn.ReadFromUDPAddrPort(b.space[:])
	if err != nil {
		return nil, err
	}
	d := &b.datagrams[0]
	d.data, d.from = b.space[:min(n, maxDatagram)], netip.AddrPortFrom(from.Addr().Unmap(), from.Port())
	return b.datagrams[:], nil
}

func (b *batch) reply(to int, data []byte) {
	if len(data) > 0 {
		_, _ = b.conn.WriteToUDPAddrPort(data, b.datagrams[to].from) // the client asks again
	}
}

func (b *batch) send() {}
