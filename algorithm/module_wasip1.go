package algorithm

import (
	"math"
	"runtime/debug"
	"unsafe"
)

//go:wasmimport nira input
func input(to unsafe.Pointer)

//go:wasmimport nira output
func output(hops unsafe.Pointer, count uint32)

//go:wasmimport nira measure
func measure(subject uint32, name string) float64

//go:wasmimport nira advertise
func advertise(subject uint32, name string, tag uint32, number float64, text string)

func read(size uint32) []byte {
	data := make([]byte, size)
	input(unsafe.Pointer(unsafe.SliceData(data)))
	return data
}

//go:wasmexport nira_route
func route(size uint32) {
	if registered.route == nil {
		panic("the module has no algorithm; call algorithm.Register from init")
	}
	// The memory is thrown away after this run, so collecting is worth its time only near the limit.
	debug.SetGCPercent(-1)
	debug.SetMemoryLimit(40 << 20)
	var s Snapshot
	if err := s.UnmarshalBinary(read(size)); err != nil {
		panic(err)
	}
	table := registered.route(&s)
	hops := make([][2]int32, len(table))
	for i, hop := range table {
		hops[i] = [2]int32{int32(hop.Link), int32(hop.Router)}
	}
	output(unsafe.Pointer(unsafe.SliceData(hops)), uint32(len(hops)))
}

//go:wasmexport nira_measure
func applet(size uint32) {
	if registered.applet == nil {
		panic("the module has no applet; call algorithm.RegisterApplet from init")
	}
	links := map[string]Subject{}
	for r := (reader{data: read(size)}); len(r.data) > 0 && !r.damaged; {
		place := subject(len(links) + 1)
		links[r.text()] = place
	}
	registered.applet(subject(0), links)
}

// subject is 0 for the router, and counts its links from 1.
type subject uint32

func (s subject) Measure(name string) (float64, bool) {
	if value := measure(uint32(s), name); !math.IsNaN(value) {
		return value, true
	}
	return 0, false
}

func (s subject) Advertise(name string, value any) {
	switch value := value.(type) {
	case float64:
		advertise(uint32(s), name, tagNumber, value, "")
	case string:
		advertise(uint32(s), name, tagText, 0, value)
	case bool:
		tag := uint32(tagFalse)
		if value {
			tag = tagTrue
		}
		advertise(uint32(s), name, tag, 0, "")
	default:
		panic("the property " + name + " is not a float64, a bool or a string")
	}
}
