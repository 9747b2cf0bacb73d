package live

import (
	"testing"

	"github.com/nira/nira/internal/transport"
)

func TestASilentLinkIsNoticedAsLateAsByABorder(t *testing.T) {
	if holdTime != transport.HoldTime {
		t.Errorf("the simulator waits %s, and a border %s", holdTime, transport.HoldTime)
	}
}
