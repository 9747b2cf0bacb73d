package tipp

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/nira/nira/internal/format"
)

// Protocol is TIPP's name in the TLS handshake (ALPN).
const Protocol = "tipp"

// Session frames messages on a reliable, authenticated stream. One goroutine
// may send while another receives.
type Session struct {
	_      [0]func() // so that it is not promised to be comparable
	stream io.ReadWriter
}

// NewSession starts a session. Each end's first message must be a Hello.
func NewSession(stream io.ReadWriter) *Session { return &Session{stream: stream} }

// Send writes one message.
func (s *Session) Send(m Message) error {
	body, err := encode(m, time.Now())
	if err != nil {
		return err
	}
	_, err = s.stream.Write(append(binary.BigEndian.AppendUint32(nil, uint32(len(body))), body...))
	return err
}

// Receive reads one message. After an error the session is of no further use.
func (s *Session) Receive() (Message, error) {
	var header [4]byte
	if _, err := io.ReadFull(s.stream, header[:]); err != nil {
		return nil, err
	}
	size := binary.BigEndian.Uint32(header[:])
	if size > maxMessage {
		return nil, fmt.Errorf("oversized message: %d bytes, and the limit is %d", size, maxMessage)
	}
	// The buffer grows with the bytes that arrive, and not with the claim.
	body, err := io.ReadAll(io.LimitReader(s.stream, int64(size)))
	if err != nil {
		return nil, err
	}
	m, err := decode(body, time.Now())
	if err != nil && !errors.Is(err, format.ErrLater) {
		return nil, fmt.Errorf("malformed message: %w", err)
	}
	return m, err
}

// ReceiveHello reads the other end's first message, and checks that it agrees
// with ours on who is who.
func (s *Session) ReceiveHello(ours Hello) (Hello, error) {
	m, err := s.Receive()
	if err != nil {
		return Hello{}, err
	}
	theirs, ok := m.(Hello)
	switch {
	case !ok:
		err = fmt.Errorf("the first message is %T, and must be a hello", m)
	case ours.To != "" && !ours.To.Is(theirs.From):
		err = fmt.Errorf("wrong name: %s expects %s, and found %s; correct the name in one configuration", ours.From, ours.To, theirs.From)
	case theirs.To != "" && !theirs.To.Is(ours.From):
		err = fmt.Errorf("wrong name: %s expects %s, and found %s; correct the name in one configuration", theirs.From, theirs.To, ours.From)
	case theirs.Role != ours.Role.Inverse():
		err = fmt.Errorf("wrong relationship: %s lists %s as its %s, but %s lists %s as its %s; correct one configuration",
			ours.From, theirs.From, ours.Role.Inverse(), theirs.From, ours.From, theirs.Role.Inverse())
	}
	return theirs, err
}
