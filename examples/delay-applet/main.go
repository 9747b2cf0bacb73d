// Command delay-applet is an applet that advertises each link's "delay", in milliseconds, as half
// of its round trip. docs/algorithms.md says how to build it.
package main

import (
	"math"

	"github.com/nira/nira/algorithm"
)

// Each new value makes every router run its algorithms, and may move traffic. So one is
// advertised only if it differs from the last by this share, and by this many milliseconds.
const share, least = 0.25, 1

func init() {
	advertised := map[string]float64{}
	algorithm.RegisterApplet(func(_ algorithm.Subject, links map[string]algorithm.Subject) {
		for name, link := range links {
			roundTrip, ok := link.Measure("rtt_ms")
			if !ok {
				continue
			}
			if last, known := advertised[name]; !known || math.Abs(roundTrip/2-last) > max(share*last, least) {
				advertised[name] = math.Ceil(roundTrip / 2)
			}
			link.Advertise("delay", advertised[name])
		}
	})
}

func main() {}
