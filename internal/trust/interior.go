package trust

import (
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/keys"
)

// Role is what the holder of a certificate is within one domain.
type Role string

// The roles.
const (
	Router Role = "router"
	// Operator signs configurations.
	Operator Role = "operator"
	// SoftwareMaster signs modules.
	SoftwareMaster Role = "software-master"
)

// AnyNeighbour stands for every name in Rights.Neighbours.
const AnyNeighbour = "*"

// Rights are what a certificate allows within a domain's interior. X.509 carries each
// part as an alternative name, such as the URI nira:neighbour/b1.
type Rights struct {
	Domain addressing.Domain `json:"domain"`
	Role   Role              `json:"role"`
	// A router may advertise these neighbours, the LAN, and external routes within these prefixes.
	Neighbours []string       `json:"neighbours,omitempty"`
	LAN        bool           `json:"lan,omitempty"`
	External   []netip.Prefix `json:"external,omitempty"`
}

const rightsScheme = "nira"

func (r *Rights) check() error {
	if _, err := addressing.ParseDomain(string(r.Domain)); err != nil {
		return fmt.Errorf("the domain: %w", err)
	} else if !slices.Contains([]Role{Router, Operator, SoftwareMaster}, r.Role) {
		return fmt.Errorf("%.70q is not a role; use %s, %s or %s", r.Role, Router, Operator, SoftwareMaster)
	} else if r.Role != Router && (r.LAN || len(r.Neighbours)+len(r.External) > 0) {
		return errors.New("only a router advertises; leave out the neighbours, the LAN and the external prefixes")
	}
	for _, name := range r.Neighbours {
		if _, err := addressing.ParseDomain(name); err != nil && name != AnyNeighbour {
			return fmt.Errorf("a neighbour: %w", err)
		}
	}
	for _, p := range r.External {
		if !p.IsValid() || p != p.Masked() {
			return fmt.Errorf("%s is not valid here; give a prefix with no bits set past its length", p)
		}
	}
	return nil
}

func (r *Rights) uris() (all []*url.URL) {
	add := func(key string, value any) {
		all = append(all, &url.URL{Scheme: rightsScheme, Opaque: fmt.Sprint(key, "/", value)})
	}
	add("domain", r.Domain)
	add("role", r.Role)
	for _, name := range r.Neighbours {
		add("neighbour", name)
	}
	if r.LAN {
		add("lan", "")
	}
	for _, p := range r.External {
		add("external", p)
	}
	return all
}

// rightsOf returns nil for the certificate of a domain or a root.
func rightsOf(uris []*url.URL) (r *Rights, err error) {
	for _, uri := range uris {
		if uri.Scheme != rightsScheme {
			continue
		} else if r == nil {
			r = &Rights{}
		}
		switch key, value, _ := strings.Cut(uri.Opaque, "/"); key {
		case "domain":
			r.Domain = addressing.Domain(value)
		case "role":
			r.Role = Role(value)
		case "neighbour":
			r.Neighbours = append(r.Neighbours, value)
		case "lan":
			r.LAN = true
		case "external":
			p, _ := netip.ParsePrefix(value) // check refuses what is not one
			r.External = append(r.External, p)
		}
	}
	if r != nil {
		err = r.check()
	}
	return r, err
}

// AllowsNeighbour reports whether a router may speak for the domain's link to another.
func (r *Rights) AllowsNeighbour(name addressing.Domain) bool {
	return slices.ContainsFunc(r.Neighbours, func(n string) bool { return n == AnyNeighbour || name.Is(addressing.Domain(n)) })
}

// AllowsExternal reports whether a router may advertise a route from outside.
func (r *Rights) AllowsExternal(p netip.Prefix) bool {
	return slices.ContainsFunc(r.External, func(within netip.Prefix) bool { return addressing.Covers(within, p) })
}

// IssueInterior certifies the key of a router, an operator or a software master. Such a
// certificate never passes for a domain's.
func (a *Authority) IssueInterior(name addressing.Domain, key keys.Public, rights Rights, expires time.Time) (*Certificate, error) {
	if err := rights.check(); err != nil {
		return nil, err
	}
	c, err := a.issue(name, key, netip.Prefix{}, rights.uris(), expires)
	if errors.Is(err, errTooLong) {
		err = fmt.Errorf("%w; name fewer neighbours and prefixes, or allow every neighbour with %q", err, AnyNeighbour)
	}
	return c, err
}

// Member returns a certificate that one of the roots has issued within a domain, with the root's
// expiry if that is sooner. Its time is the caller's to judge.
func (r *Roots) Member(domain addressing.Domain, der []byte) (*Certificate, error) {
	c, err := parseCertificate(der)
	if err != nil {
		return nil, Forged.Because("%v", err)
	} else if err := r.checkIssuer(c); err != nil {
		return nil, err
	} else if c.Rights == nil || !c.Rights.Domain.Is(domain) {
		return nil, Forged.Because("the certificate of %s is not for the interior of %s", c.Name, domain)
	}
	r.shorten(c)
	return c, nil
}

// DER returns the certificate as it travels. It must not be modified.
func (c *Certificate) DER() []byte { return c.parsed.Raw }
