package transfer

import (
	"bytes"
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"testing"
	"testing/synctest"

	"github.com/nira/nira/internal/interior/advert"
	"github.com/nira/nira/internal/testbed"
)

// asker returns a peer whose neighbour has one file for every hash, and whose answers pass through a function.
func asker(ctx context.Context, file []byte, alter func([]byte) []byte) *Peer {
	requests, answers := make(chan []byte, 8), make(chan []byte, 8)
	serve := func(in, out chan []byte, file []byte, alter func([]byte) []byte) *Peer {
		p := NewPeer(ctx, func(encode func() []byte) { out <- alter(encode()) }, func([sha256.Size]byte) []byte { return file })
		go p.Serve(func() ([]byte, error) { //nolint:errcheck // it ends with the test
			select {
			case m := <-in:
				return m, nil
			case <-ctx.Done():
				return nil, io.EOF
			}
		})
		return p
	}
	serve(requests, answers, file, alter)
	return serve(answers, requests, nil, bytes.Clone)
}

func TestFetch(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for _, size := range []int{1, piece, piece + 1, advert.MaxFile} {
			file := bytes.Repeat([]byte{7}, size)
			if got, err := asker(t.Context(), file, bytes.Clone).Fetch(t.Context(), sha256.Sum256(file)); err != nil || !bytes.Equal(got, file) {
				t.Errorf("of %d bytes, %d came: %v", size, len(got), err)
			}
		}
		hash := sha256.Sum256([]byte("wanted"))
		answer := func(m message) func([]byte) []byte { return func([]byte) []byte { return m.encode() } }
		for want, p := range map[string]*Peer{
			"does not have": asker(t.Context(), nil, bytes.Clone),
			"another file":  asker(t.Context(), []byte("other"), bytes.Clone),
			"a piece of 0":  asker(t.Context(), nil, answer(message{Answer: true, Hash: hash, Size: 6})),
			"did not":       asker(t.Context(), nil, answer(message{Answer: true})),
		} {
			_, err := p.Fetch(t.Context(), hash)
			testbed.Contains(t, fmt.Sprint(err), want)
		}
	})
}

func FuzzServe(f *testing.F) {
	f.Add(message{Offset: piece}.encode())
	f.Add(message{Offset: 1<<32 - 1}.encode())
	file := make([]byte, 2*piece+1)
	f.Fuzz(func(t *testing.T, data []byte) {
		send := func(encode func() []byte) {
			if size := len(encode()); size > MaxMessage {
				t.Errorf("an answer has %d bytes", size)
			}
		}
		var err error
		_ = NewPeer(t.Context(), send, func([sha256.Size]byte) []byte { return file }).Serve(func() ([]byte, error) {
			defer func() { err = io.EOF }()
			return data, err
		})
	})
}
