// Package addressing is NIRA's provider-rooted address scheme: how a prefix is
// subdivided among customers, which chain of domains a prefix stands for, and
// which route a pair of addresses means.
package addressing

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
)

// maxName is the length of a DNS label, so that a name fits wherever one does.
const maxName = 63

// Domain names a routing domain. Names match in any letter case: compare them
// with Is, and key maps by Fold.
type Domain string

// ParseDomain checks that s is 1 to 63 letters, digits and inner hyphens.
func ParseDomain(s string) (Domain, error) {
	if s == "" || len(s) > maxName {
		return "", fmt.Errorf("name %.70q has %d characters; use 1 to %d", s, len(s), maxName)
	}
	for i, c := range []byte(s) {
		alphanumeric := 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || '0' <= c && c <= '9'
		if !alphanumeric && (c != '-' || i == 0 || i == len(s)-1) {
			return "", fmt.Errorf("name %q is not valid; use letters and digits, with hyphens between them", s)
		}
	}
	return Domain(s), nil
}

// UnmarshalText implements encoding.TextUnmarshaler with ParseDomain.
func (d *Domain) UnmarshalText(text []byte) (err error) {
	*d, err = ParseDomain(string(text))
	return err
}

// Compare orders names as if they were folded, without making copies.
func (d Domain) Compare(other Domain) int {
	const lowerCase = 0x20 // which digits and hyphens have already
	for i := range min(len(d), len(other)) {
		if x, y := d[i]|lowerCase, other[i]|lowerCase; x != y {
			return cmp.Compare(x, y)
		}
	}
	return cmp.Compare(len(d), len(other))
}

// Is reports whether d and other name the same domain.
func (d Domain) Is(other Domain) bool { return strings.EqualFold(string(d), string(other)) }

// Fold returns the one spelling shared by all names of this domain.
func (d Domain) Fold() Domain { return Domain(strings.ToLower(string(d))) }

// Path is a sequence of domains: a chain from the top down, or a route from
// its source to its destination.
type Path []Domain

// Index returns the position of d, or -1.
func (p Path) Index(d Domain) int { return slices.IndexFunc(p, d.Is) }

// Contains reports whether d is on the path.
func (p Path) Contains(d Domain) bool { return p.Index(d) >= 0 }

// Equal reports whether two paths name the same domains in the same order.
func (p Path) Equal(other Path) bool { return slices.EqualFunc(p, other, Domain.Is) }

// Join returns the names with sep between them.
func (p Path) Join(sep string) string {
	names := make([]string, len(p))
	for i, d := range p {
		names[i] = string(d)
	}
	return strings.Join(names, sep)
}
