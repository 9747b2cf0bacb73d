package e2e

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"sync/atomic"
	"time"
)

var errWrong = errors.New("it has come back wrong")

// checked sends numbered messages, whose every byte follows from the number, and compares their echoes.
type checked struct {
	conn                 net.Conn
	datagrams            bool
	sent, latest, echoes atomic.Uint64
	err                  atomic.Pointer[error]
}

// soakMessage is at times too long for one packet.
func soakMessage(number uint64) []byte {
	var seed [32]byte
	binary.BigEndian.PutUint64(seed[:], number)
	random := rand.NewChaCha8(seed)
	message := make([]byte, 8+random.Uint64()%2000)
	_, _ = random.Read(message)
	binary.BigEndian.PutUint64(message, number)
	return message
}

func (c *checked) fail(err error) {
	if !errors.Is(err, net.ErrClosed) {
		c.err.CompareAndSwap(nil, &err)
	}
}

func (c *checked) harm() error {
	if err := c.err.Load(); err != nil {
		return *err
	}
	return nil
}

func (c *checked) send() {
	for range time.Tick(100 * time.Millisecond) {
		if _, err := c.conn.Write(soakMessage(c.sent.Add(1))); errors.Is(err, net.ErrClosed) || err != nil && !c.datagrams {
			c.fail(err)
			return
		}
	}
}

func (c *checked) receive() {
	for buffer := make([]byte, 4096); ; {
		var size int
		var err error
		number := c.latest.Load() + 1
		if c.datagrams {
			if size, err = c.conn.Read(buffer); err != nil && !errors.Is(err, net.ErrClosed) {
				continue // an ICMP error
			}
			number = binary.BigEndian.Uint64(buffer)
		} else {
			size, err = io.ReadFull(c.conn, buffer[:len(soakMessage(number))])
		}
		if err == nil && !bytes.Equal(buffer[:size], soakMessage(number)) {
			err = fmt.Errorf("the message %d by %s: %w", number, c.conn.LocalAddr().Network(), errWrong)
		}
		if err != nil {
			c.fail(err)
			return
		}
		c.latest.Store(max(number, c.latest.Load()))
		c.echoes.Add(1)
	}
}

// flows waits for several echoes of what has yet to be sent.
func (c *checked) flows(patience time.Duration) error {
	const enough = 3
	next, wanted := c.sent.Load()+1, uint64(0)
	for start := time.Now(); time.Since(start) < patience && c.harm() == nil; time.Sleep(10 * time.Millisecond) {
		if wanted == 0 && c.latest.Load() >= next {
			wanted = c.echoes.Load() + enough
		} else if wanted > 0 && c.echoes.Load() >= wanted {
			return nil
		}
	}
	return errors.Join(c.harm(), fmt.Errorf("%s has stalled at the message %d of %d", c.conn.LocalAddr().Network(), c.latest.Load(), c.sent.Load()))
}
