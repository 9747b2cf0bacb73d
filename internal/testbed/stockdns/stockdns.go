// Package stockdns configures and runs Debian's Knot, NSD and Unbound, for the tests
// and the bench. Each keeps all its files in one folder, and needs no root.
package stockdns

import (
	"cmp"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/nira/nira/internal/keys"
)

// Server is one server.
type Server struct {
	Folder string
	Listen netip.AddrPort
	Zone   string
	// Either File or Primary is set. Unbound sends the zone's queries to Primary.
	File               string
	Primary, Secondary netip.AddrPort
	// Keys may update and transfer. The first signs between servers.
	Keys []keys.TSIG
	// Anchor is a file of DS records, by which Unbound validates.
	Anchor string
	// Workers is how many threads of Knot read UDP, if more than one.
	Workers int
	// Policy has Knot sign the zone, with these lines of settings.
	Policy string
	// Stubs are the servers of more zones, for Unbound.
	Stubs map[string]netip.AddrPort
}

func at(a netip.AddrPort) string { return fmt.Sprintf("%s@%d", a.Addr(), a.Port()) }

// Command returns the command of "knotd", "nsd" or "unbound", whose configuration it writes.
func (s Server) Command(program string) ([]string, error) {
	path := filepath.Join(s.Folder, program+".conf")
	text, flags := s.knot(), []string{"-c", path}
	switch program {
	case "nsd":
		text, flags = s.nsd(), append(flags, "-d")
	case "unbound":
		text, flags = s.unbound(), append(flags, "-d")
	}
	full, err := exec.LookPath(program)
	if err != nil {
		full = "/usr/sbin/" + program
	}
	return append([]string{full}, flags...), os.WriteFile(path, []byte(text), 0o600)
}

// Start runs a command in a process group of its own, with its output in a file.
func Start(command []string, log string) (pid int, stop func(), err error) {
	file, err := os.Create(log)
	if err != nil {
		return 0, nil, err
	}
	defer file.Close()
	process := exec.Command(command[0], command[1:]...)
	process.Stdout, process.Stderr, process.SysProcAttr = file, file, &syscall.SysProcAttr{Setpgid: true}
	if err := process.Start(); err != nil {
		return 0, nil, err
	}
	return process.Process.Pid, func() {
		if process.ProcessState == nil {
			_ = syscall.Kill(-process.Process.Pid, syscall.SIGKILL) // it may have ended
			_ = process.Wait()
		}
	}, nil
}

func (s Server) knot() string {
	var text strings.Builder
	fmt.Fprintf(&text, "server:\n  listen: %s\n  rundir: %[2]q\n  udp-workers: %[3]d\n  tcp-workers: 1\n  background-workers: 1\n"+
		"log:\n  - target: stderr\n    any: info\ndatabase:\n  storage: %[2]q\n  kasp-db: signing\n", at(s.Listen), s.Folder, max(1, s.Workers))
	var names []string
	for _, key := range s.Keys {
		fmt.Fprintf(&text, "key:\n  - id: %s\n    algorithm: %s\n    secret: %s\n", key.Name, strings.TrimSuffix(key.Algorithm, "."), key.Secret)
		names = append(names, key.Name)
	}
	zone := fmt.Sprintf("zone:\n  - domain: %s\n    file: %q\n    zonefile-sync: -1\n", s.Zone, cmp.Or(s.File, filepath.Join(s.Folder, "copy.zone")))
	if s.Policy != "" {
		fmt.Fprintf(&text, "policy:\n  - id: signed\n    %s\n", strings.ReplaceAll(s.Policy, "\n", "\n    "))
		zone += "    dnssec-signing: on\n    dnssec-policy: signed\n"
	}
	if len(names) == 0 {
		return text.String() + zone
	}
	fmt.Fprintf(&text, "acl:\n  - id: keyed\n    key: [%s]\n    action: [update, transfer, notify]\n", strings.Join(names, ", "))
	zone += "    acl: keyed\n"
	for role, other := range map[string]netip.AddrPort{"master": s.Primary, "notify": s.Secondary} {
		if other.IsValid() {
			fmt.Fprintf(&text, "remote:\n  - id: %s\n    address: %s\n    via: %s\n    key: %s\n", role, at(other), s.Listen.Addr(), names[0])
			zone += fmt.Sprintf("    %s: %[1]s\n", role)
		}
	}
	return text.String() + zone
}

func (s Server) nsd() string {
	text := fmt.Sprintf("server:\n  ip-address: %s\n  server-count: 1\n  username: \"\"\n  chroot: \"\"\n  database: \"\"\n  pidfile: \"\"\n  verbosity: 2\n"+
		"  rrl-ratelimit: 0\n  minimal-responses: yes\n  zonesdir: %[2]q\n  xfrdir: %[2]q\n  xfrdfile: xfrd.state\n  zonelistfile: zone.list\n  xfrd-reload-timeout: 0\n"+
		"remote-control:\n  control-enable: no\n", at(s.Listen), s.Folder)
	if !s.Primary.IsValid() {
		return text + fmt.Sprintf("zone:\n  name: %s\n  zonefile: %q\n", s.Zone, s.File)
	}
	key := s.Keys[0]
	return text + fmt.Sprintf("key:\n  name: %s\n  algorithm: %s\n  secret: %q\n", key.Name, strings.TrimSuffix(key.Algorithm, "."), key.Secret) +
		fmt.Sprintf("zone:\n  name: %s\n  allow-notify: %s %[3]s\n  request-xfr: %[4]s %[3]s\n  outgoing-interface: %[5]s\n", s.Zone, s.Primary.Addr(), key.Name, at(s.Primary), s.Listen.Addr())
}

// unbound knows no other server, so it sends nothing beyond Primary and Stubs.
func (s Server) unbound() string {
	var stubs strings.Builder
	for zone, server := range s.Stubs {
		fmt.Fprintf(&stubs, "stub-zone:\n  name: %s\n  stub-addr: %s\n", zone, at(server))
	}
	options := "  module-config: iterator\n"
	if s.Anchor != "" {
		options = fmt.Sprintf("  trust-anchor-file: %q\n  aggressive-nsec: yes\n  val-log-level: 2\n", s.Anchor)
	}
	if s.Primary.Addr().IsLoopback() { // whatever a delegation says
		options += fmt.Sprintf("  outgoing-interface: %s\n", s.Listen.Addr())
	}
	return fmt.Sprintf("server:\n  interface: %s\n  access-control: 127.0.0.0/8 allow\n  username: \"\"\n  chroot: \"\"\n  pidfile: \"\"\n  directory: %q\n"+
		"  use-syslog: no\n  do-not-query-localhost: no\n%[5]s  local-zone: test. nodefault\n"+
		"stub-zone:\n  name: %[3]s\n  stub-addr: %[4]s\nstub-zone:\n  name: .\n  stub-addr: %[4]s\n", at(s.Listen), s.Folder, s.Zone, at(s.Primary), options) + stubs.String()
}
