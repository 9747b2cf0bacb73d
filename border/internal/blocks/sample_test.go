package blocks

import (
	"testing"

	"github.com/nira/nira/internal/compat"
)

func TestTheSampleKeepsAHostsBlock(t *testing.T) {
	if all := compat.Bucket[binding](t, compat.Database(t, 1, "border"), bucket); all["wnehofvXOdfI5OE43P8WsvjGFb52Kvg4xeJCSyes4nw="].Block != 1 {
		t.Errorf("got %+v", all)
	}
}
