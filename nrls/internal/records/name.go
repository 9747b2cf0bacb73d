// Package records keeps names and records as they are on the wire, so that an
// answer is a copy, and a million names are little work for the collector.
package records

import (
	"cmp"
	"fmt"

	"github.com/miekg/dns"
)

// MaxName is the longest name, in bytes.
const MaxName = 255

// Name is in lower case, and is not compressed.
type Name string

// Root has no label.
const Root Name = "\x00"

// ParseName reads a name as a master file has it. The final dot is optional.
func ParseName(text string) (Name, error) {
	var wire [MaxName + 1]byte
	n, err := dns.PackDomainName(dns.Fqdn(text), wire[:], 0, nil, false)
	if err != nil || n > MaxName {
		return "", fmt.Errorf("%.70q is not a DNS name", text)
	}
	Fold(wire[:n])
	return Name(wire[:n]), nil
}

// Fold puts a name's bytes in lower case. No label's length is a letter.
func Fold(name []byte) {
	for i, c := range name {
		if c-'A' <= 'Z'-'A' {
			name[i] = c | 0x20
		}
	}
}

// Measure returns the length of the name that some bytes start with, or 0 if that
// is compressed or malformed.
func Measure(wire []byte) int {
	for at := 0; at < min(len(wire), MaxName) && wire[at] < 64; at += 1 + int(wire[at]) {
		if wire[at] == 0 {
			return at + 1
		}
	}
	return 0
}

// String escapes all that some reader of master files would refuse.
func (n Name) String() string {
	if n == Root {
		return "."
	}
	text := make([]byte, 0, len(n))
	for ; len(n) > 1; n = n.Parent() {
		for _, c := range []byte(n[1 : 1+n[0]]) {
			if plain(rune(c)) {
				text = append(text, c)
			} else {
				text = fmt.Appendf(text, `\%03d`, c)
			}
		}
		text = append(text, '.')
	}
	return string(text)
}

func plain(c rune) bool {
	return 'a' <= c && c <= 'z' || '0' <= c && c <= '9' || c == '-' || c == '_' || c == '*'
}

// Parent returns the name without its first label. That of the root is empty.
func (n Name) Parent() Name { return n[1+n[0]:] }

// In reports whether the name is zone, or below it.
func (n Name) In(zone Name) bool {
	for len(n) > len(zone) {
		n = n.Parent()
	}
	return n == zone
}

// Towards returns the child of an ancestor that the name is in.
func (n Name) Towards(ancestor Name) Name {
	for len(n.Parent()) > len(ancestor) {
		n = n.Parent()
	}
	return n
}

// Compare is the canonical order of RFC 4034, in which a name comes before those below it.
func (n Name) Compare(other Name) int {
	for shared := Root; ; {
		if len(n) == len(shared) || len(other) == len(shared) {
			return cmp.Compare(len(n), len(other))
		}
		a, b := n.Towards(shared), other.Towards(shared)
		if shared = a; a != b {
			return cmp.Compare(a[1:1+a[0]], b[1:1+b[0]])
		}
	}
}
