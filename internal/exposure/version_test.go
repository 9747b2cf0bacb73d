package exposure

import (
	"errors"
	"testing"

	"github.com/nira/nira/internal/format"
	"github.com/nira/nira/tipp"
)

func TestALaterMessageIsRefused(t *testing.T) {
	for _, later := range []map[int]any{{0: 2}, {0: 2, 1: "of another type"}} {
		if _, err := Decode(tipp.Services{Body: marshal(later)}, tipp.Customer); !errors.Is(err, format.ErrLater) {
			t.Errorf("%v gives %v", later, err)
		}
	}
}
