package transport

import (
	"crypto/ed25519"
	"net"
	"net/netip"
	"strings"
	"testing"

	"github.com/quic-go/quic-go"

	"github.com/nira/nira/internal/keys"
)

func TestARouterOfALaterProtocolIsExplained(t *testing.T) {
	_, key, _ := ed25519.GenerateKey(nil)
	security, _ := keys.TLS(key, "nira-interior/2")
	later, err := quic.ListenAddr("[::1]:0", security, nil)
	if err != nil {
		t.Fatal(err)
	}
	defer later.Close()
	e, err := ListenLanes(key, "nira-interior/1", 0, 1, nil, nil)
	if err != nil {
		t.Fatal(err)
	}
	defer e.Close()
	to := netip.AddrPortFrom(netip.IPv6Loopback(), uint16(later.Addr().(*net.UDPAddr).Port))
	if _, err := e.DialLanes(t.Context(), to); err == nil || !strings.Contains(err.Error(), "does not speak nira-interior/1; upgrade") {
		t.Errorf("got %v", err)
	}
}
