package config

import (
	"fmt"
	"slices"

	"github.com/miekg/dns"

	"github.com/nira/nira/internal/anchor"
	"github.com/nira/nira/internal/textfile"
)

// ReadAnchors reads the trust anchors of a client that looks names up in a scope. One that
// is confined to the servers of that zone cannot get the keys of any above it.
func ReadAnchors(path string, scope Name, confined bool) ([]*dns.DS, error) {
	anchors, err := anchor.Read(path)
	if err != nil {
		return nil, err
	}
	top := dns.Fqdn(string(scope))
	some := func(holds func(zone string) bool) bool {
		return slices.ContainsFunc(anchors, func(ds *dns.DS) bool { return holds(ds.Hdr.Name) })
	}
	above := some(func(zone string) bool { return dns.IsSubDomain(zone, top) })
	switch {
	case !above && !some(func(zone string) bool { return dns.IsSubDomain(top, zone) }):
		return nil, fmt.Errorf("%s is the anchor of %s, and would validate no name in %s; use that zone's DS record", path, anchors[0].Hdr.Name, scope)
	case above && confined && !some(func(zone string) bool { return zone == top }):
		return nil, fmt.Errorf("%s has an anchor above %s, and the servers know only that zone; use its own DS record", path, scope)
	}
	return anchors, nil
}

func loadAnchors(doc *textfile.Document, path *string, scope Name, confined bool) []*dns.DS {
	if *path == "" {
		return nil
	}
	return loadFile(doc, path, func(path string) ([]*dns.DS, error) { return ReadAnchors(path, scope, confined) })
}
