package tunnel

import "slices"

// maxPartial messages may be waiting for pieces.
const maxPartial = 16

// Assembler puts messages together from pieces that come in any order. The zero value is ready.
type Assembler struct{ partial []*partial }

type partial struct {
	message uint64
	pieces  [][]byte
	missing int
}

// Add keeps a piece, whose index is below the count, and returns the message that it completes, or nil.
func (a *Assembler) Add(message uint64, index, count int, piece []byte) []byte {
	at := slices.IndexFunc(a.partial, func(p *partial) bool { return p.message == message && len(p.pieces) == count })
	if at < 0 {
		a.partial = append(a.partial[max(0, len(a.partial)+1-maxPartial):], &partial{message, make([][]byte, count), count})
		at = len(a.partial) - 1
	}
	p := a.partial[at]
	if p.pieces[index] == nil {
		p.pieces[index], p.missing = piece, p.missing-1
	}
	if p.missing > 0 {
		return nil
	}
	a.partial = slices.Delete(a.partial, at, at+1)
	return slices.Concat(p.pieces...)
}
