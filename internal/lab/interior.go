package lab

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strconv"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/topology"
	"github.com/nira/nira/internal/trust"
)

// This file is the configurations and the certificates of a domain's routers.

// The authority is in the domain's folder. So are a key and a certificate named for each role but a router's.
const authorityKeyFile, authorityFile = "authority.key", "authority.pem"

func (f *files) writeRouters(d topology.Domain) {
	expires, key, roots := time.Now().AddDate(1, 0, 0), f.Path(d.Name, authorityKeyFile), f.Path(d.Name, authorityFile)
	_, createErr := trust.CreateRoot("lab", key, roots, addressing.Global(), expires)
	authority, _, err := trust.OpenAuthority(key, roots)
	if f.err = errors.Join(f.err, createErr, err); f.err != nil {
		return
	}
	certify := func(folder, name addressing.Domain, rights trust.Rights) {
		rights.Domain = d.Name
		public, createErr := keys.Create(f.Path(folder, string(rights.Role)+".key"))
		c, err := authority.IssueInterior(name, public, rights, expires)
		if err != nil {
			err = fmt.Errorf("certifying %s of %s: %w", name, d.Name, err)
		}
		if f.err = errors.Join(f.err, createErr, err); f.err == nil {
			f.write(folder, string(rights.Role)+".crt", string(c.PEM()), 0o644)
		}
	}
	for _, role := range []trust.Role{trust.Operator, trust.SoftwareMaster} {
		certify(d.Name, addressing.Domain(role), trust.Rights{Role: role})
	}
	for _, router := range d.Routers.Names {
		b := f.router(d, router)
		certify(topology.RouterNode(d.Name, router), router, rightsOf(&b))
		f.writeConfig(topology.RouterNode(d.Name, router), b)
	}
	first := topology.RouterNode(d.Name, d.Routers.Names[0])
	f.err = errors.Join(f.err, os.Symlink(f.Socket(first), f.Socket(d.Name)))
}

func (f *files) router(d topology.Domain, router addressing.Domain) config.Border {
	node := topology.RouterNode(d.Name, router)
	shared := func(file string) string { return filepath.Join("..", string(d.Name.Fold()), file) }
	b := f.border(d, node)
	if f.trustBorder(&b); b.Trust.Certificate != "" {
		b.Trust.Certificate = shared(certificateFile)
	}
	if node == f.publisher(d) {
		b.NRLS = f.domainName(node)
	}
	for i, n := range b.Neighbours {
		b.Neighbours[i].Slot = 1 + f.customers[d.Name].Index(n.Name)
	}
	b.KeyFile, b.Interior = shared(keyFile), &config.Interior{
		Router: router, KeyFile: string(trust.Router) + ".key", Certificate: string(trust.Router) + ".crt",
		Authorities: []config.Authority{{File: shared(authorityFile), Share: config.AuthorityShare{Routers: 2 * len(d.Routers.Names)}}},
	}
	for l, i := range f.at(node) {
		if l.interior() {
			b.Interior.Interfaces = append(b.Interior.Interfaces, config.InteriorInterface{
				Name: config.Interface(l.Ends[i].Interface), Shared: len(l.spec.Between) > 2, Properties: propertiesOf(l.spec),
			})
		}
	}
	return b
}

// propertiesOf gives the delay in milliseconds, and the bandwidth in bits a second. The file's own properties win.
func propertiesOf(l topology.Link) config.Properties {
	p := config.Properties{"delay": strconv.FormatFloat(api.Milliseconds(l.Delay), 'f', -1, 64)}
	if l.Rate != 0 {
		p["bandwidth"] = strconv.FormatUint(uint64(l.Rate), 10)
	}
	if l.Cost != nil {
		p["cost"] = strconv.Itoa(*l.Cost)
	}
	maps.Copy(p, l.Properties)
	return p
}

// rightsOf allows a router just what it is configured with.
func rightsOf(b *config.Border) trust.Rights {
	rights, names := trust.Rights{Role: trust.Router, LAN: b.LAN != ""}, b.Names()
	delete(names, b.Domain.Fold())
	for _, name := range slices.Sorted(maps.Keys(names)) {
		rights.Neighbours = append(rights.Neighbours, string(name))
	}
	if b.Core != nil && len(b.Core.Neighbours) > 0 {
		rights.External = []netip.Prefix{addressing.Global()}
	}
	return rights
}

// converged waits until a domain's routers all know every link between them, and have the same tables.
func (r readiness) converged(ctx context.Context, d topology.Domain) error {
	if d.Routers == nil {
		return nil
	}
	links := 0 // in one direction each
	for _, l := range d.Routers.Wires {
		switch {
		case l.Loss >= hopeless:
		case l.OneWay:
			links++
		case len(l.Between) == 2:
			links += 2
		default: // to the LAN and back
			links += 2 * len(l.Between)
		}
	}
	var first *api.Tables
	for i, router := range d.Routers.Names {
		status, err := r.Client(topology.RouterNode(d.Name, router)).Status(ctx)
		if err != nil {
			return err
		} else if known := len(status.Interior.Links); known < links {
			return fmt.Errorf("the router %s of %s knows only %d of its domain's %d links, counting each direction", router, d.Name, known, links)
		} else if i == 0 {
			first = status.Tables
		} else if !reflect.DeepEqual(first, status.Tables) {
			return fmt.Errorf("the routers %s and %s of %s have different tables", d.Routers.Names[0], router, d.Name)
		}
	}
	return nil
}
