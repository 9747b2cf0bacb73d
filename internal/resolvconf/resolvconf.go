// Package resolvconf reads the machine's list of name servers, and takes an agent out of it.
package resolvconf

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
)

// Path is where programs look.
const Path = "/etc/resolv.conf"

func server(line string) (netip.Addr, bool) {
	if words := strings.Fields(line); len(words) >= 2 && words[0] == "nameserver" {
		addr, err := netip.ParseAddr(words[1])
		return addr, err == nil
	}
	return netip.Addr{}, false
}

// Servers lists those of a file's text, in order.
func Servers(text string) (list []netip.Addr) {
	for line := range strings.Lines(text) {
		if addr, ok := server(line); ok {
			list = append(list, addr)
		}
	}
	return list
}

// Without drops the lines that name some servers. If no other is left, the spares take their place.
func Without(text string, gone, spares []netip.Addr) string {
	if slices.ContainsFunc(Servers(text), func(addr netip.Addr) bool { return !slices.Contains(gone, addr) }) {
		spares = nil
	}
	var kept strings.Builder
	for line := range strings.Lines(text) {
		if addr, ok := server(line); !ok || !slices.Contains(gone, addr) {
			kept.WriteString(line)
			continue
		}
		for _, spare := range spares {
			fmt.Fprintln(&kept, "nameserver", spare)
		}
		spares = nil
	}
	return kept.String()
}
