package config

import (
	"cmp"
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/textfile"
)

const (
	// MaxQueues bounds the links that have a rate, times the neighbours; and those links times the hosts.
	MaxQueues = 1 << 16
	// maxSharedTunnels is as many as a border can have.
	maxSharedTunnels = 1024
)

// Rate is a link's speed in bits a second. Zero means that none is given.
type Rate uint64

// UnmarshalText reads a number and a unit, as tc does.
func (r *Rate) UnmarshalText(text []byte) error {
	for unit, scale := range map[string]float64{"kbit": 1e3, "mbit": 1e6, "gbit": 1e9} {
		number, ok := strings.CutSuffix(strings.ToLower(string(text)), unit)
		if n, err := strconv.ParseFloat(strings.TrimSpace(number), 64); ok && err == nil && n*scale >= 64e3 && n*scale <= 100e9 {
			*r = Rate(math.Round(n * scale))
			return nil
		}
	}
	return fmt.Errorf("%.70q is not valid; use 64kbit to 100gbit, such as 50mbit", text)
}

// MarshalText implements encoding.TextMarshaler.
func (r Rate) MarshalText() ([]byte, error) { return []byte(r.String()), nil }

func (r Rate) String() string {
	unit, scale := "kbit", 1e3
	if r >= 1e9 {
		unit, scale = "gbit", 1e9
	} else if r >= 1e6 {
		unit, scale = "mbit", 1e6
	}
	return strconv.FormatFloat(float64(r)/scale, 'f', -1, 64) + unit
}

// Sharing is a neighbour's part in the fair share.
type Sharing struct {
	// Rate is that at which each of our links to it can send.
	Rate Rate `yaml:"rate,omitempty"`
	// Share is its weight on the links that it feeds.
	Share int `yaml:"share,omitempty" range:"1 1000"`
}

// Weight returns Share, or its default.
func (s Sharing) Weight() int { return cmp.Or(s.Share, 1) }

// Shares is a border's keys for what is not a neighbour in its file.
type Shares struct {
	LANRate Rate `yaml:"lan_rate,omitempty"`
	// OwnShare is the weight of the domain's own hosts, together.
	OwnShare     int          `yaml:"own_share,omitempty" range:"1 1000"`
	TunnelShares TunnelShares `yaml:"tunnel_shares,omitempty"`
}

// TunnelShare is for the tunnel of a name, whenever there is one.
type TunnelShare struct {
	Name    addressing.Domain `yaml:"name"`
	Sharing `yaml:",inline"`
}

// TunnelShares is a border's.
type TunnelShares []TunnelShare

// String is what a reload compares.
func (all TunnelShares) String() string { return describeNamed(all) }

// Sharings returns what the file says of each neighbour, uplink and tunnel, by folded name. It leaves out those of which it says nothing.
func (b *Border) Sharings() map[addressing.Domain]Sharing {
	all := map[addressing.Domain]Sharing{}
	b.eachSharing(func(name addressing.Domain, s *Sharing, _ int) {
		if *s != (Sharing{}) {
			all[name.Fold()] = *s
		}
	})
	return all
}

func (b *Border) eachSharing(each func(name addressing.Domain, s *Sharing, links int)) {
	for i := range b.Neighbours {
		n := &b.Neighbours[i]
		each(n.Name, &n.Sharing, 1+len(n.MoreLinks))
	}
	for i := 0; b.Core != nil && i < len(b.Core.Neighbours); i++ {
		n := &b.Core.Neighbours[i]
		each(n.Name, &n.Sharing, 1+len(n.MoreLinks))
	}
	for i := range b.Uplinks {
		each(b.Uplinks[i].Name, &b.Uplinks[i].Sharing, 1)
	}
	for i := range b.TunnelShares {
		each(b.TunnelShares[i].Name, &b.TunnelShares[i].Sharing, 1)
	}
}

func (b *Border) checkShares(used uses) {
	doc := used.doc
	atMost(doc, (*[]TunnelShare)(&b.TunnelShares), "tunnels", maxSharedTunnels)
	for i := range b.TunnelShares {
		t := &b.TunnelShares[i]
		if used.once(t.Name.Fold(), &t.Name, "the name"); t.Sharing == (Sharing{}) {
			doc.Failf(t, "the tunnel %s has neither rate nor share; give one, or remove it from the list", t.Name)
		}
	}
	if b.LANRate != 0 && b.LAN == "" {
		doc.Failf(&b.LANRate, `there is no LAN to have a rate; name its interface with "lan"`)
	}
	b.checkQueues(doc)
}

func (b *Border) checkQueues(doc *textfile.Document) {
	seen, rated, last := map[addressing.Domain]Sharing{}, 0, &b.LANRate
	if b.LANRate != 0 {
		rated++
	}
	b.eachSharing(func(name addressing.Domain, s *Sharing, links int) {
		if first, again := seen[name.Fold()]; again && first != *s {
			doc.Failf(&s.Rate, "%s is a neighbour both in the Core and outside it; give both the same rate and share", name)
		} else if seen[name.Fold()] = *s; !again && s.Rate != 0 {
			rated, last = rated+links, &s.Rate
		}
	})
	if rated*len(seen) > MaxQueues {
		doc.Failf(last, "%d links have a rate, and each may need a queue for each of %d neighbours; the limit is %d queues, so keep the rate on at most %d links",
			rated, len(seen), MaxQueues, MaxQueues/len(seen))
	}
}
