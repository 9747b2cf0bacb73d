// Package transfer fetches files from an adjacent router by their SHA-256. It asks for one piece
// at a time, so a file never has more than that ahead of an advertisement.
package transfer

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"time"

	"github.com/fxamacker/cbor/v2"
	"golang.org/x/time/rate"

	"github.com/nira/nira/internal/interior/advert"
)

const (
	piece = 32 << 10
	// MaxMessage is in bytes.
	MaxMessage = piece + 128
	// A neighbour is sent so many pieces a second. Asking for another file costs as much as lookupCost of them.
	pieceRate, lookupCost = 1000, 50
	// pieceTime and fileTime bound what a neighbour gains by stalling.
	pieceTime, fileTime = 5 * time.Second, 2 * time.Minute
)

// message asks for a piece, or answers with it. A Size of 0 means that there is no such file.
type message struct {
	_            struct{} `cbor:",toarray"`
	Answer       bool
	Hash         [sha256.Size]byte
	Offset, Size uint32
	Data         []byte
}

func (m message) encode() []byte {
	data, _ := cbor.Marshal(m) // has nothing that could fail
	return data
}

// Peer is both directions of one session.
type Peer struct {
	session context.Context
	send    func(encode func() []byte)
	provide func([sha256.Size]byte) []byte
	turn    chan struct{}
	answers chan message
}

// NewPeer takes a function that sends without blocking, and one that returns a file of ours, or nil.
func NewPeer(session context.Context, send func(encode func() []byte), provide func([sha256.Size]byte) []byte) *Peer {
	// There is room for an answer that came too late, and the one that is awaited.
	return &Peer{session, send, provide, make(chan struct{}, 1), make(chan message, 2)}
}

// Serve reads the neighbour's messages until that fails.
func (p *Peer) Serve(receive func() ([]byte, error)) error {
	budget := rate.NewLimiter(pieceRate, pieceRate)
	var hash [sha256.Size]byte
	var file []byte // the one that is under way
	for {
		var m message
		if data, err := receive(); err != nil {
			return err
		} else if cbor.Unmarshal(data, &m) != nil || m.Size > advert.MaxFile {
			return errors.New("a message about a file is damaged")
		}
		cost := 1
		if !m.Answer && (file == nil || m.Hash != hash) {
			cost, hash, file = lookupCost, m.Hash, p.provide(m.Hash)
		}
		if err := budget.WaitN(p.session, cost); err != nil {
			return err
		} else if m.Answer {
			select {
			case p.answers <- m:
			default:
			}
			continue
		}
		answer := message{Answer: true, Hash: m.Hash, Offset: m.Offset}
		if len(file) <= advert.MaxFile && int64(m.Offset) < int64(len(file)) {
			answer.Size, answer.Data = uint32(len(file)), file[m.Offset:min(len(file), int(m.Offset)+piece)]
		}
		if p.send(answer.encode); m.Offset+piece >= answer.Size {
			file = nil
		}
	}
}

// Fetch returns a file, once it has the right hash.
func (p *Peer) Fetch(ctx context.Context, hash [sha256.Size]byte) (file []byte, err error) {
	ctx, cancel := context.WithTimeout(ctx, fileTime)
	defer cancel()
	defer context.AfterFunc(p.session, cancel)()
	select {
	case p.turn <- struct{}{}:
		defer func() { <-p.turn }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	for size := 1; len(file) < size; {
		m, err := p.ask(ctx, message{Hash: hash, Offset: uint32(len(file))})
		if err != nil {
			return nil, err
		} else if size = int(m.Size); size == 0 {
			return nil, errors.New("it does not have the file")
		} else if len(m.Data) != min(piece, size-len(file)) {
			return nil, fmt.Errorf("it sent a piece of %d bytes", len(m.Data))
		}
		file = append(file, m.Data...)
	}
	if sha256.Sum256(file) != hash {
		return nil, errors.New("it sent another file")
	}
	return file, nil
}

func (p *Peer) ask(ctx context.Context, request message) (message, error) {
	ctx, cancel := context.WithTimeout(ctx, pieceTime)
	defer cancel()
	for p.send(request.encode); ; {
		select {
		case m := <-p.answers:
			if m.Hash == request.Hash && m.Offset == request.Offset {
				return m, nil
			}
		case <-ctx.Done():
			return message{}, errors.New("it did not answer")
		}
	}
}
