package sandbox

import (
	"errors"

	"github.com/tetratelabs/wazero/api"

	"github.com/nira/nira/algorithm"
)

// run is one call of a module, as the host's functions see it.
type run struct {
	input []byte
	// An algorithm fills a table, and an applet has subjects. Neither can use the other's functions.
	table    algorithm.Table
	answered bool
	subjects []Subject
	results  []algorithm.Properties
	// err is why the host has ended the run.
	err error
}

type runKey struct{}

// stop unwinds the module. wazero recovers the panic.
func (r *run) stop(err error) {
	r.err = err
	panic(err)
}

// bytes returns a part of the module's own memory.
func (r *run) bytes(memory api.Memory, at, size uint64) []byte {
	data, ok := memory.Read(uint32(at), uint32(size))
	if !ok {
		r.stop(errors.New("it gave the router an address outside its memory"))
	}
	return data
}

func (r *run) giveInput(memory api.Memory, stack []uint64) {
	copy(r.bytes(memory, stack[0], uint64(len(r.input))), r.input)
}
