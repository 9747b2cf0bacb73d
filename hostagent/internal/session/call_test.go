package session

import (
	"errors"
	"testing"

	"github.com/nira/nira/internal/format"
)

func TestACallOfALaterVersionIsRefused(t *testing.T) {
	for datagram, want := range map[string]struct{ call, later bool }{
		"nira-call\x01": {call: true}, "nira-call\x02and more": {later: true}, "nira-call\x00": {}, "nira-call": {}, "something else": {},
	} {
		if called, err := IsCall([]byte(datagram)); called != want.call || errors.Is(err, format.ErrLater) != want.later {
			t.Errorf("%q: got %v, %v", datagram, called, err)
		}
	}
}
