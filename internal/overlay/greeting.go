package overlay

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/quic-go/quic-go"
)

// This file opens and ends connections. The dialler sends an invitation's secret or, if it is known
// already, its terms. The other end welcomes it, or closes the connection with the reason.

const (
	protocol = "nira-tunnel/1"
	welcome  = "ok"
	// keepAlive also holds a NAT's mapping open.
	keepAlive, holdTime = time.Second, 4 * time.Second
	handshakeTime       = 3 * time.Second
	greetingTime        = 10 * time.Second
	// smallestPacket is what QUIC needs of any path, in bytes of UDP's payload.
	smallestPacket = 1200
	maxReason      = 400 // bytes
)

var (
	errEnded    = errors.New(`the tunnel has been ended; remove what is left with "nira tunnel end"`)
	errStopping = errors.New("the daemon is stopping")
)

func quicConfig() *quic.Config {
	return &quic.Config{
		EnableDatagrams: true, KeepAlivePeriod: keepAlive, MaxIdleTimeout: holdTime, HandshakeIdleTimeout: handshakeTime,
		InitialPacketSize:  smallestPacket, // the library's default does not fit a link of 1280 bytes
		MaxIncomingStreams: 1, MaxIncomingUniStreams: -1, InitialStreamReceiveWindow: 64, MaxStreamReceiveWindow: 64,
	}
}

func greet(ctx context.Context, conn *quic.Conn, greeting []byte) error {
	defer context.AfterFunc(ctx, func() { hangUp(conn, errStopping) })()
	stream, err := conn.OpenStream()
	if err != nil {
		return describe(err)
	}
	_ = stream.SetDeadline(time.Now().Add(greetingTime)) // never fails
	_, _ = stream.Write(greeting)                        // a failure shows below
	_ = stream.Close()
	_, err = io.ReadFull(stream, make([]byte, len(welcome)))
	return describe(err)
}

// terms are what both ends must have agreed on: nothing, or a protected tunnel's loss limit.
func (a Agreement) terms() []byte {
	if a.LossLimit == 0 {
		return nil
	}
	return []byte{byte(a.LossLimit)}
}

// hear returns a dialler's greeting, and the function that welcomes it.
func hear(conn *quic.Conn) (greeting []byte, admit func(), err error) {
	defer time.AfterFunc(handshakeTime, func() { hangUp(conn, errors.New("no greeting came")) }).Stop()
	stream, err := conn.AcceptStream(context.Background())
	if err != nil {
		return nil, nil, err
	}
	greeting, err = io.ReadAll(io.LimitReader(stream, int64(len(Secret{}))))
	return greeting, func() { _, _ = io.WriteString(stream, welcome) }, err // a failure ends the connection
}

func hangUp(conn *quic.Conn, reason error) {
	_ = conn.CloseWithError(0, fmt.Sprintf("%.*s", maxReason, reason))
}

// describe puts the end of a connection in an operator's words.
func describe(err error) error {
	switch closed, ok := errors.AsType[*quic.ApplicationError](err); {
	case ok && closed.Remote: // a stranger's text is quoted
		return fmt.Errorf("the other end says %#.*q", maxReason, closed.ErrorMessage)
	case ok:
		return errors.New(closed.ErrorMessage)
	case errors.As(err, new(*quic.IdleTimeoutError)):
		return fmt.Errorf("nothing was heard for %s", holdTime)
	case errors.As(err, new(*quic.StatelessResetError)):
		return errors.New("the other end has restarted")
	}
	return err
}
