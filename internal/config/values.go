// Package config reads and checks the daemons' configuration files. A relative
// path in one is relative to the file.
package config

import (
	"fmt"
	"net/netip"
	"strings"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/speaker"
	"github.com/nira/nira/internal/textfile"
	"github.com/nira/nira/tipp"
)

// maxName leaves room for the label "_nira" in a DNS name's 253 characters.
const maxName = 247

// Name is a DNS name of a host or a zone, in lower case and without a final dot.
type Name string

// ParseName checks and folds a name.
func ParseName(s string) (Name, error) {
	s = strings.TrimSuffix(s, ".")
	valid := len(s) <= maxName
	for label := range strings.SplitSeq(s, ".") {
		_, err := addressing.ParseDomain(label)
		valid = valid && err == nil
	}
	if !valid {
		return "", fmt.Errorf("%.70q is not a DNS name; use up to %d letters, digits, hyphens and dots, as in alice.nira.test", s, maxName)
	}
	return Name(strings.ToLower(s)), nil
}

// UnmarshalText implements encoding.TextUnmarshaler.
func (n *Name) UnmarshalText(text []byte) (err error) {
	*n, err = ParseName(string(text))
	return err
}

// In reports whether the name is zone, or below it.
func (n Name) In(zone Name) bool { return n == zone || strings.HasSuffix(string(n), "."+string(zone)) }

// Parent returns the name without its first label.
func (n Name) Parent() Name {
	_, parent, _ := strings.Cut(string(n), ".")
	return Name(parent)
}

// Complete takes a bare label to be in this zone. It checks nothing.
func (n Name) Complete(name string) Name {
	if !strings.Contains(name, ".") {
		name += "." + string(n)
	}
	return Name(name)
}

// Tag is a label for policy.
type Tag string

// UnmarshalText implements encoding.TextUnmarshaler.
func (t *Tag) UnmarshalText(text []byte) error {
	*t = Tag(text)
	return tipp.CheckTag(string(text))
}

// Strings converts tags for TIPP.
func Strings(tags []Tag) []string {
	var out []string
	for _, t := range tags {
		out = append(out, string(t))
	}
	return out
}

// Interface is the name of a network interface.
type Interface string

// UnmarshalText implements encoding.TextUnmarshaler.
func (i *Interface) UnmarshalText(text []byte) error {
	*i = Interface(text)
	if len(text) == 0 || len(text) > 15 || strings.ContainsAny(string(text), " \t\n/:%") {
		return fmt.Errorf(`%.70q is not an interface's name; use one that "ip link" lists`, text)
	}
	return nil
}

// Server is where a DNS server listens. The port may be left out.
type Server struct{ netip.AddrPort }

// UnmarshalText implements encoding.TextUnmarshaler.
func (s *Server) UnmarshalText(text []byte) (err error) {
	if addr, err := netip.ParseAddr(string(text)); err == nil {
		s.AddrPort = netip.AddrPortFrom(addr, 53)
		return nil
	}
	full := string(text)
	if strings.HasPrefix(full, ":") { // only a port
		full = "[::]" + full
	}
	if s.AddrPort, err = netip.ParseAddrPort(full); err != nil || s.Port() == 0 {
		return fmt.Errorf(`%.70q is not valid; use an address such as "3fff:1::53", or "[3fff:1::53]:5353" with a port`, text)
	}
	return nil
}

func checkServers(doc *textfile.Document, servers *[]Server) {
	if atMost(doc, servers, "servers", maxServers); len(*servers) == 0 {
		doc.Failf(servers, "there are no servers; list at least one address")
	}
}

// Budget is how many prefixes of each kind a domain keeps. Together they leave
// a host room for the domain's own peerings.
type Budget struct {
	Global  *int `yaml:"global,omitempty" range:"1 32"`
	Peering *int `yaml:"peering,omitempty" range:"0 32"`
}

// OrDefault returns the budget, with 8 for what is not set.
func (b Budget) OrDefault() speaker.Budget {
	return speaker.Budget{Global: or(b.Global, 8), Peering: or(b.Peering, 8)}
}

func or(value *int, fallback int) int {
	if value == nil {
		return fallback
	}
	return *value
}

// Daemon is what every daemon's configuration has.
type Daemon struct {
	// Data is the folder of what outlives a restart.
	Data   string `yaml:"data,omitempty"`
	Socket string `yaml:"socket,omitempty"`
}

// Roles lists the daemons.
func Roles() []string { return []string{"agent", "border", "nrls"} }

// DefaultSocket returns where a role serves its API unless configured.
func DefaultSocket(role string) string { return "/run/nira/" + role + ".sock" }

func defaultDaemon(role string) Daemon { return Daemon{"/var/lib/nira", DefaultSocket(role)} }

func (d *Daemon) check(doc *textfile.Document) {
	const maxSocket = 107 // sun_path
	doc.Resolve(&d.Data, &d.Socket)
	if d.Data == "" {
		doc.Failf(&d.Data, "data is empty; name a folder, or leave the key out")
	}
	if d.Socket == "" || len(d.Socket) > maxSocket {
		doc.Failf(&d.Socket, "the socket's path has %d bytes; use 1 to %d", len(d.Socket), maxSocket)
	}
}

// Load reads a file with one of DecodeBorder, DecodeAgent and DecodeNRLS.
func Load[Config any](path string, decode func(*textfile.Document) (*Config, error)) (*Config, error) {
	doc, err := textfile.Load(path)
	if err != nil {
		return nil, err
	}
	return decode(doc)
}

// loadFile reads the file that a key names, and blames that key for a failure.
func loadFile[T any](doc *textfile.Document, path *string, load func(string) (T, error)) T {
	doc.Resolve(path)
	value, err := load(*path)
	if err != nil {
		doc.Failf(path, "%w", err)
	}
	return value
}

// atMost checks the length of a list.
func atMost[T any](doc *textfile.Document, list *[]T, what string, limit int) {
	if len(*list) > limit {
		doc.Failf(list, "there are %d %s; the limit is %d", len(*list), what, limit)
	}
}
