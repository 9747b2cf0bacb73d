package resolvconf

import (
	"net/netip"
	"testing"
)

func TestOnlyTheAgentsLinesGo(t *testing.T) {
	gone, spares := []netip.Addr{netip.IPv6Loopback()}, []netip.Addr{netip.MustParseAddr("2001:db8::53")}
	for before, after := range map[string]string{
		"nameserver ::1\nsearch a.example\r\nnameserver 192.0.2.1":  "search a.example\r\nnameserver 192.0.2.1",
		"# nameserver ::1\nnameserver\t0::1 # ours\nnameserver ::1": "# nameserver ::1\nnameserver 2001:db8::53\n",
		"nameserver ::11\n": "nameserver ::11\n",
		"options edns0\n":   "options edns0\n",
	} {
		if got := Without(before, gone, spares); got != after {
			t.Errorf("%q became %q", before, got)
		}
	}
}
