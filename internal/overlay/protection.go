package overlay

import (
	"net/netip"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/overlay/protect"
	"github.com/nira/nira/internal/scrape"
)

// This file joins a protected link's judgement to its carrier, and shows how it is doing.

func (l *link) protectBy(junction *protect.Junction) {
	if l.LossLimit > 0 {
		l.protection = &protect.Link{Junction: junction, Meter: protect.Meter{Limit: l.LossLimit}, MTU: MTU, Judged: l.followMeter}
	}
}

// followMeter gives the interface a carrier while the path is good enough. The connection
// stays either way, to measure it.
func (l *link) followMeter() {
	l.mu.Lock()
	defer l.mu.Unlock()
	s, trouble := l.current.Load(), l.trouble()
	if s == nil {
		return
	}
	_ = l.device.setCarrier(trouble == "") // fails only if the interface is gone
	if trouble == "" {
		l.log.Info("tunnel up", "remote", s.RemoteAddr().String(), "protected", true)
	} else {
		l.log.Warn("tunnel down", "reason", trouble)
	}
}

func (l *link) trouble() (reason string) {
	if l.protection != nil {
		_, reason = l.protection.Meter.Read()
	}
	return reason
}

func (l *link) describeProtection() *api.Protection {
	if l.protection == nil {
		return nil
	}
	p := &api.Protection{Dropped: l.protection.Dropped.Load(), Held: l.protection.Held.Load()}
	p.Loss, _ = l.protection.Meter.Read()
	if s := l.current.Load(); s != nil {
		p.Bundles, p.Buffered = s.flows.Load()
	}
	return p
}

// SetHierarchy tells the protected tunnel to a key how the domain's addresses are divided, and
// which of its prefixes the other end may know.
func (n *Node) SetHierarchy(key keys.Public, own protect.Hierarchy, shown []netip.Prefix) {
	if l := n.find(key); l != nil && l.protection != nil {
		l.protection.SetHierarchy(own, shown)
	}
}

func (n *Node) protected() (links []*link) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, l := range n.links {
		if l.protection != nil {
			links = append(links, l)
		}
	}
	return links
}

// Troubles says why, for the interface of each protected tunnel that is down. Any goroutine may call it.
func (n *Node) Troubles() map[config.Interface]string {
	troubles := map[config.Interface]string{}
	for _, l := range n.protected() {
		troubles[l.Interface] = l.state().Reason
	}
	return troubles
}

// Describe says nothing, which leaves the collector unchecked.
func (*Node) Describe(chan<- *prometheus.Desc) {}

// Collect gives the metrics of the protected tunnels. Any goroutine may call it.
func (n *Node) Collect(out chan<- prometheus.Metric) {
	family := scrape.Scrape{Prefix: "nira_protected_", Out: out}
	for _, l := range n.protected() {
		p, name := l.describeProtection(), string(l.Name)
		family.Gauge("lossy", "Whether the tunnel is held down for retransmitting too much.", "tunnel")(scrape.Bool(l.current.Load() != nil && l.trouble() != ""), name)
		family.Gauge("loss_ratio", "The share of packets that the path loses, in the worse direction.", "tunnel")(p.Loss/100, name)
		family.Gauge("bundles", "Bundles that have sent lately.", "tunnel")(float64(p.Bundles), name)
		family.Gauge("buffered_bytes", "What waits in their buffers.", "tunnel")(float64(p.Buffered), name)
		family.Counter("dropped_packets_total", "Packets that found their bundle's buffer full, or went stale in it.", "tunnel")(float64(p.Dropped), name)
		family.Counter("held_packets_total", "Packets that came, and waited for the next link.", "tunnel")(float64(p.Held), name)
	}
}
