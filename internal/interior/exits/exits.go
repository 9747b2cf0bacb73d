// Package exits tells a router's forwarder which of its domain's other routers has each way out, and how to get there.
package exits

import (
	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/interior"
)

// Exits has every name folded.
type Exits struct {
	// Interfaces lead to our other routers. What comes by them was checked where it entered the domain.
	Interfaces []string
	// Neighbours has the router of each neighbour that is not this router's own.
	Neighbours map[addressing.Domain]addressing.Domain
	// LAN is the router that has the LAN, if that is another.
	LAN      addressing.Domain
	Shortest interior.Routes
	Classes  []interior.Class
}
