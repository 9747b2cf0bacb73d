package dnsserver

import (
	"net/netip"
	"sync"
	"sync/atomic"
	"time"
)

// maxConnections is of TCP and QUIC together.
const maxConnections = 1024

// crowd is the open connections. One more is always let in: the network that has
// most gives up its idlest, so slow clients starve only themselves.
type crowd struct {
	mu       sync.Mutex
	clients  map[*client]bool
	networks map[netip.Prefix]int
}

type client struct {
	network netip.Prefix
	heardAt atomic.Int64
	evict   func()
}

func (c *client) heard() { c.heardAt.Store(time.Now().UnixNano()) }

func newCrowd() *crowd { return &crowd{clients: map[*client]bool{}, networks: map[netip.Prefix]int{}} }

// Network returns the addresses that one client can be taken to have.
func Network(addr netip.Addr) netip.Prefix {
	bits := 56
	if addr.Is4() {
		bits = 24
	}
	network, _ := addr.Prefix(bits) // the bits fit
	return network
}

func (c *crowd) join(from netip.Addr, evict func()) *client {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.clients) >= maxConnections {
		var worst *client
		most := 0
		for other := range c.clients {
			if n := c.networks[other.network]; n > most || n == most && other.heardAt.Load() < worst.heardAt.Load() {
				worst, most = other, n
			}
		}
		c.remove(worst)
		go worst.evict()
	}
	joined := &client{network: Network(from), evict: evict}
	joined.heard()
	c.clients[joined] = true
	c.networks[joined.network]++
	return joined
}

func (c *crowd) leave(leaving *client) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.remove(leaving)
}

func (c *crowd) remove(gone *client) {
	if !c.clients[gone] {
		return
	}
	delete(c.clients, gone)
	if c.networks[gone.network]--; c.networks[gone.network] == 0 {
		delete(c.networks, gone.network)
	}
}
