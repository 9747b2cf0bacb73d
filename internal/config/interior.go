package config

import (
	"math"
	"net/netip"
	"strconv"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/algorithm"
	"github.com/nira/nira/internal/interior/advert"
	"github.com/nira/nira/internal/interior/linkstate"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/textfile"
	"github.com/nira/nira/internal/trust"
)

const (
	maxAuthorities = 16
	// maxConfigured properties leave room for those of counters and applets.
	maxConfigured = 16
)

// Interior makes a border one router of several in its domain.
type Interior struct {
	Router      addressing.Domain   `yaml:"router"`
	KeyFile     string              `yaml:"key_file"`
	Certificate string              `yaml:"certificate"`
	Authorities []Authority         `yaml:"authorities"`
	Interfaces  []InteriorInterface `yaml:"interfaces,omitempty"`
	Properties  Properties          `yaml:"properties,omitempty"`
	IGP         *IGP                `yaml:"igp,omitempty"`

	Signer   *advert.Signer   `yaml:"-"`
	Verifier *advert.Verifier `yaml:"-"`
}

// Authority is a file of roots that issue certificates within the domain.
type Authority struct {
	File  string         `yaml:"file"`
	Share AuthorityShare `yaml:"share,omitempty"`

	Roots *trust.Roots `yaml:"-"`
}

// AuthorityShare bounds what an authority's routers may take. Each has an equal part of the bytes.
type AuthorityShare struct {
	Routers   int `yaml:"routers,omitempty" range:"1 4096"`
	Megabytes int `yaml:"megabytes,omitempty" range:"4 1048576"`
}

// InteriorInterface leads to other routers of the domain.
type InteriorInterface struct {
	Name Interface `yaml:"name"`
	// Shared means a LAN, whose routers elect the one with the highest Priority to stand for it.
	Shared     bool       `yaml:"shared,omitempty"`
	Priority   int        `yaml:"priority,omitempty" range:"0 255"`
	Properties Properties `yaml:"properties,omitempty"`
}

// IGP is another routing protocol, which carries packets between the routers.
type IGP struct {
	// Address is ours in that protocol, and Table is the kernel's table that has its routes.
	Address netip.Addr `yaml:"address"`
	Table   int        `yaml:"table,omitempty" range:"1 2147483647"`
}

// Properties are as they were written.
type Properties map[string]string

// Typed takes true and false as booleans, what reads as a finite number as one, and the rest as text.
func (p Properties) Typed() algorithm.Properties {
	typed := algorithm.Properties{}
	for name, text := range p {
		if number, err := strconv.ParseFloat(text, 64); err == nil && !math.IsInf(number, 0) && !math.IsNaN(number) {
			typed[name] = number
		} else if text == "true" || text == "false" {
			typed[name] = text == "true"
		} else {
			typed[name] = text
		}
	}
	return typed
}

// Check reports to the document a name, a value or a number of them that a router would refuse.
func (p *Properties) Check(doc *textfile.Document) {
	if len(*p) > maxConfigured {
		doc.Failf(p, "there are %d properties; the limit is %d", len(*p), maxConfigured)
	} else if err := linkstate.CheckProperties(p.Typed()); err != nil {
		doc.Failf(p, "%w", err)
	}
}

func (b *Border) checkInterior(used uses) {
	in, doc := b.Interior, used.doc
	if in == nil {
		return
	}
	if len(b.Transit) > 0 || b.Core != nil && b.Core.Transit || b.RouteServer != nil {
		doc.Failf(&b.Interior, "a domain of several routers can offer no transit, and have no route server; remove that")
	}
	atMost(doc, &in.Interfaces, "interfaces", linkstate.MaxPorts)
	for i := range in.Interfaces {
		port := &in.Interfaces[i]
		used.once(port.Name, &port.Name, "the interface")
		port.Properties.Check(doc)
		if port.Priority != 0 && !port.Shared {
			doc.Failf(&port.Priority, "only a LAN elects a router; add shared: true, or remove the priority")
		}
	}
	in.Properties.Check(doc)
	if _, taken := in.Properties[linkstate.Address]; taken {
		doc.Failf(&in.Properties, "the property %s is that of igp.address; give yours another name", linkstate.Address)
	}
	if igp := in.IGP; igp != nil {
		const mainTable = 254
		if igp.Table == 0 {
			igp.Table = mainTable
		}
		if a := igp.Address; !a.Is6() || a.Is4In6() || !a.IsGlobalUnicast() || a.Zone() != "" {
			doc.Failf(&igp.Address, "%s is not valid here; use the IPv6 address by which your IGP reaches this router, such as fd00::1", a)
		}
	}
	in.loadAuthorities(b.Domain, used)
	in.loadSigner(doc)
}

func (in *Interior) loadAuthorities(domain addressing.Domain, used uses) {
	type rootName addressing.Domain
	const defaultRouters, defaultEach, leastEach = 64, 32, 4 // the last two in megabytes
	doc := used.doc
	atMost(doc, &in.Authorities, "authorities", maxAuthorities)
	if len(in.Authorities) == 0 {
		doc.Failf(&in.Authorities, `there is no authority; name a file that "nira keys create --root" wrote`)
	}
	var authorities []advert.Authority
	for i := range in.Authorities {
		a := &in.Authorities[i]
		a.Roots = loadFile(doc, &a.File, trust.LoadRoots)
		for _, root := range a.Roots.List() {
			used.once(rootName(root.Name.Fold()), &a.File, "the root")
		}
		if a.Share.Routers == 0 {
			a.Share.Routers = defaultRouters
		}
		if a.Share.Megabytes == 0 {
			a.Share.Megabytes = a.Share.Routers * defaultEach
		} else if least := a.Share.Routers * leastEach; a.Share.Megabytes < least {
			doc.Failf(&a.Share.Megabytes, "each of %d routers needs %d megabytes; give at least %d, or allow fewer routers", a.Share.Routers, leastEach, least)
		}
		authorities = append(authorities, advert.Authority{Roots: a.Roots, Routers: a.Share.Routers, Buffer: a.Share.Megabytes << 20 / a.Share.Routers})
	}
	in.Verifier = advert.NewVerifier(domain, authorities)
}

// loadSigner lets an expired certificate pass, since that may be the clock's fault.
func (in *Interior) loadSigner(doc *textfile.Document) {
	own, c := loadFile(doc, &in.KeyFile, keys.LoadAll), loadFile(doc, &in.Certificate, trust.LoadCertificate)
	if doc.Err() != nil {
		return
	}
	var err error
	if _, err = in.Verifier.Identify(c.DER()); err != nil {
		doc.Failf(&in.Certificate, `%w; ask one of the authorities for another, from "nira keys issue --interior"`, err)
	} else if c.Rights.Role != trust.Router || !c.Name.Is(in.Router) {
		doc.Failf(&in.Certificate, "the certificate is that of the %s %s; ask for one for the router %s", c.Rights.Role, c.Name, in.Router)
	} else if in.Signer, err = advert.NewSigner(c, own...); err != nil {
		doc.Failf(&in.Certificate, "%w", err)
	}
}
