package config

import (
	"crypto/ed25519"
	"fmt"
	"net/netip"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/speaker"
	"github.com/nira/nira/internal/textfile"
)

const (
	maxNeighbours = 16384
	maxTags       = 16    // on one domain or link
	maxSources    = 64    // prefixes in what a Core neighbour may send from
	maxAccepted   = 10000 // prefixes in what it may announce
	maxLinks      = 8     // to one neighbour
	maxNamed      = 1024  // domains or links in one of a contract's lists
)

// Border configures a domain's router.
type Border struct {
	Domain       addressing.Domain `yaml:"domain"`
	KeyFile      string            `yaml:"key_file"`
	Daemon       `yaml:",inline"`
	LAN          Interface         `yaml:"lan,omitempty"`
	SlotBits     int               `yaml:"slot_bits,omitempty" range:"1 24"`
	Budget       Budget            `yaml:"budget,omitempty"`
	Tags         []Tag             `yaml:"tags,omitempty"`
	Risk         Risk              `yaml:"risk,omitempty"`
	Grace        time.Duration     `yaml:"grace,omitempty" range:"0s 720h"`
	MaxHoldDown  time.Duration     `yaml:"max_hold_down,omitempty" range:"0s 1h"`
	RestartGrace time.Duration     `yaml:"restart_grace,omitempty" range:"0s 1h"`
	Forwarding   Forwarding        `yaml:"forwarding,omitempty"`
	Monitor      *netip.AddrPort   `yaml:"monitor,omitempty"`
	Transit      []addressing.Path `yaml:"transit,omitempty"`
	Trust        BorderTrust       `yaml:"trust,omitempty"`
	Access       BorderAccess      `yaml:"access,omitempty"`
	NRLS         *BorderNRLS       `yaml:"nrls,omitempty"`
	Neighbours   []Neighbour       `yaml:"neighbours,omitempty"`
	Edge         `yaml:",inline"`
	Tunnelling   `yaml:",inline"`
	Shares       `yaml:",inline"`
	Core         *Core `yaml:"core,omitempty"`

	Announcements Announcements `yaml:"announcements,omitempty"`
	Interior      *Interior     `yaml:"interior,omitempty"`

	Key ed25519.PrivateKey `yaml:"-"`
}

// Forwarding is a back end.
type Forwarding string

// XDP is the one that is not the default.
const XDP Forwarding = "xdp"

// UnmarshalText implements encoding.TextUnmarshaler.
func (f *Forwarding) UnmarshalText(text []byte) error {
	if *f = Forwarding(text); *f != XDP && *f != "kernel" {
		return fmt.Errorf("%.70q is not valid; use kernel or xdp", text)
	}
	return nil
}

// Speaker returns the part that configures TIPP.
func (b *Border) Speaker() speaker.Config {
	c := speaker.Config{
		Domain: b.Domain, SlotBits: b.SlotBits, Budget: b.Budget.OrDefault(),
		Tags: Strings(b.Tags), Risk: uint32(b.Risk), Grace: b.Grace, MaxHoldDown: b.MaxHoldDown,
	}
	for _, pair := range b.Transit {
		c.Transit = append(c.Transit, [2]addressing.Domain(pair))
	}
	if b.Core != nil {
		c.Prefix = b.Core.Prefix
	}
	return c
}

// DecodeBorder checks a border's configuration, and reads its key.
func DecodeBorder(doc *textfile.Document) (*Border, error) {
	b := &Border{Daemon: defaultDaemon("border"), SlotBits: 8, Grace: time.Hour, MaxHoldDown: time.Minute, RestartGrace: 2 * time.Minute, Forwarding: "kernel"}
	b.Trust.Lifetime, b.Trust.Audit = 24*time.Hour, 10000
	if err := doc.Decode(b); err != nil {
		return nil, err
	}
	b.check(doc)
	b.prepareTunnels(doc)
	atMost(doc, &b.Tags, "tags", maxTags)
	atMost(doc, &b.Neighbours, "neighbours", maxNeighbours)
	used := uses{doc, map[any]int{b.Domain.Fold(): doc.Line(&b.Domain), b.LAN: doc.Line(&b.LAN)}}
	b.checkNeighbours(used)
	b.checkEdge(used)
	b.checkTerms(doc)
	if b.Core != nil {
		b.checkCore(used)
	}
	b.checkShares(used)
	b.checkInterior(used)
	b.NRLS.check(doc)
	if b.Key = loadFile(doc, &b.KeyFile, keys.Load); doc.Err() != nil {
		return nil, doc.Err()
	}
	b.checkTrust(doc)
	b.RouteServer.defaultPrefix(b.Key)
	for i := range b.Neighbours {
		if n := &b.Neighbours[i]; n.Key == keys.PublicOf(b.Key) {
			doc.Failf(&n.Key, "this is our own key; use the one that %s gave you", n.Name)
		}
	}
	return b, doc.Err()
}

// uses finds what is used twice, by remembering the line of each first use.
type uses struct {
	doc   *textfile.Document
	lines map[any]int
}

func (u uses) once(value, at any, what string) {
	if line, used := u.lines[value]; used {
		u.doc.Failf(at, "%s %v is also used on line %d; each must have its own", what, value, line)
	}
	u.lines[value] = u.doc.Line(at)
}
