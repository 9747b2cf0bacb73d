package valley

import (
	"bytes"
	"errors"
	"net/netip"
	"testing"

	"github.com/nira/nira/internal/format"
)

func TestAHeaderOfALaterVersionIsRefused(t *testing.T) {
	ip := netip.MustParseAddr
	h := Header{Pairs: [4]netip.Addr{ip("3fff::1"), ip("3fff::2"), ip("3fff::3"), ip("3fff::4")}, FromWay: true}
	packet := Wrap(append([]byte{0x60, 0, 0, 0, 0, 0, 17, 64}, make([]byte, 32)...), h)
	// docs/border.md shows these bytes.
	if got, ok := Read(packet); !ok || got != h || CheckVersion(packet) != nil || !bytes.HasPrefix(packet[40:], []byte{253, 4, 253, 1, 17, 1, 1, 0}) {
		t.Errorf("got %+v, %v from %x", got, ok, packet)
	}
	packet[VersionAt]++
	if _, ok := Read(packet); ok || !errors.Is(CheckVersion(packet), format.ErrLater) {
		t.Errorf("got %v, %v", ok, CheckVersion(packet))
	}
}
