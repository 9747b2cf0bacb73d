package sandbox

import (
	"encoding/binary"
	"errors"
)

var errDamaged = errors.New("it is not valid WebAssembly; build it again")

// cursor reads a module's binary format, and copies what it has read when asked. After an
// error it has nothing left to read.
type cursor struct {
	data []byte
	// at is the next byte to read, and copied the next to copy.
	at, copied int
	out        []byte
	err        error
}

func (c *cursor) fail(err error) {
	if c.err == nil {
		c.err = err
	}
	c.at = len(c.data)
}

func (c *cursor) more() bool { return c.at < len(c.data) }

func (c *cursor) take(size uint64) []byte {
	if size > uint64(len(c.data)-c.at) {
		c.fail(errDamaged)
		return nil
	}
	c.at += int(size)
	return c.data[c.at-int(size) : c.at]
}

func (c *cursor) byte() byte {
	if b := c.take(1); b != nil {
		return b[0]
	}
	return 0
}

func (c *cursor) number() uint64 {
	n, size := binary.Uvarint(c.data[c.at:])
	if size <= 0 {
		c.fail(errDamaged)
		return 0
	}
	c.at += size
	return n
}

// skipSigned passes a signed number, which can be too wide for Uvarint.
func (c *cursor) skipSigned() {
	for more := true; more; {
		more = c.byte()&0x80 != 0
	}
}

// each reads a count, and calls f so often.
func (c *cursor) each(f func()) (count uint64) {
	count = c.number()
	for i := uint64(0); i < count && c.err == nil; i++ {
		f()
	}
	return count
}

// insert adds to the copy, after all that has been read.
func (c *cursor) insert(code []byte) {
	c.out, c.copied = append(append(c.out, c.data[c.copied:c.at]...), code...), c.at
}

// replace has the copy hold what f returns in place of what f reads.
func (c *cursor) replace(f func() []byte) {
	c.insert(nil)
	c.out = append(c.out, f()...)
	c.copied = c.at
}

// finish returns the copy, of which all must have been read.
func (c *cursor) finish() ([]byte, error) {
	if c.more() {
		c.fail(errDamaged)
	}
	c.insert(nil)
	return c.out, c.err
}

func encoded(n uint64) []byte { return binary.AppendUvarint(nil, n) }

func sized(content []byte) []byte { return append(encoded(uint64(len(content))), content...) }
