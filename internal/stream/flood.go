package stream

import (
	"context"
	"net"
	"net/netip"
	"time"

	"github.com/nira/nira/internal/lab/namespace"
	"github.com/nira/nira/internal/loop"
)

// Flood sends UDP from a namespace at so many bits a second, whatever is lost. The function that
// it returns stops it, and gives the rate that it reached.
func Flood(ctx context.Context, in namespace.Namespace, to netip.AddrPort, bits float64) (stop func() float64, err error) {
	const payload, headers = 1200, 48
	var conn *net.UDPConn
	if err := in.Run(func() (err error) { conn, err = net.ListenUDP("udp6", nil); return err }); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(ctx)
	context.AfterFunc(ctx, func() { _ = conn.Close() })
	reached := make(chan float64, 1)
	go func() {
		start, sent, data := time.Now(), 0.0, make([]byte, payload)
		for loop.Sleep(ctx, time.Millisecond) {
			for due := bits * time.Since(start).Seconds(); sent < due && ctx.Err() == nil; sent += 8 * (payload + headers) {
				_, _ = conn.WriteToUDPAddrPort(data, to) // as if lost
			}
		}
		reached <- sent / time.Since(start).Seconds()
	}()
	return func() float64 { cancel(); return <-reached }, nil
}

// Swallow takes a flood to a port of a namespace without a word, until the context ends.
func Swallow(ctx context.Context, in namespace.Namespace, port uint16) error {
	return in.Run(func() error {
		conn, err := net.ListenUDP("udp6", &net.UDPAddr{Port: int(port)})
		if err == nil {
			context.AfterFunc(ctx, func() { _ = conn.Close() })
		}
		return err
	})
}
