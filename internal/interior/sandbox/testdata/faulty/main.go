// Command faulty is a module that goes wrong as it is told: an algorithm by its parameter
// "fault", and an applet by its router's reading of that name, or when a link is down.
package main

import (
	"math"
	"syscall"

	"github.com/nira/nira/algorithm"
)

var kept [][]byte

func init() {
	algorithm.Register(route)
	algorithm.RegisterApplet(applet)
}

func fork(depth int) int {
	if depth == 0 {
		return 1
	}
	return fork(depth-1) + fork(depth-1)
}

func route(s *algorithm.Snapshot) algorithm.Table {
	table := algorithm.ShortestPath(s, func(algorithm.Link) float64 { return 1 })
	switch s.Parameters["fault"] {
	case "trap":
		return table[:len(table)+cap(table)]
	case "spin":
		for {
		}
	case "recurse":
		return table[:fork(60)]
	case "copy":
		for a, b := make([]byte, 16<<20), make([]byte, 16<<20); ; {
			copy(a, b)
		}
	case "eat":
		for {
			kept = append(kept, make([]byte, 1<<20))
		}
	case "short":
		return table[1:]
	case "stranger":
		for i := range table {
			table[i].Link = len(s.Links)
		}
	case "far":
		for i := range table {
			table[i].Router = i
		}
	case "loop":
		for i := range table {
			table[i] = table[(s.Self+1)%2]
		}
	case "file":
		if _, err := syscall.Open("/etc/passwd", syscall.O_RDONLY, 0); err != nil {
			panic("no file")
		}
	case "clock":
		var now syscall.Timeval
		if _ = syscall.Gettimeofday(&now); now.Sec < 1_700_000_000 {
			panic("no clock")
		}
	}
	return table
}

func applet(router algorithm.Subject, _ map[string]algorithm.Subject) {
	switch fault, _ := router.Measure("fault"); fault {
	case 1:
		for name := "p"; ; name += "p" {
			router.Advertise(name, true)
		}
	case 2:
		router.Advertise("long", string(make([]byte, 65)))
	case 3:
		router.Advertise("endless", math.Inf(1))
	case 4:
		router.Advertise("\x1b[2J", true)
	}
	links, _ := router.Measure("links")
	if up, _ := router.Measure("links_up"); up < links {
		panic("a link is down")
	}
	router.Advertise("word", "sound")
	router.Advertise("sure", true)
}

func main() {}
