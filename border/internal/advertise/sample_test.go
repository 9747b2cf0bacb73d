package advertise

import (
	"net/netip"
	"testing"

	"github.com/nira/nira/internal/compat"
)

func TestTheSampleRemembersWhatWasAdvertised(t *testing.T) {
	memory := compat.Bucket[Memory](t, compat.Database(t, 1, "office-border"), bucket)[key]
	if _, ok := memory.Prefixes[netip.MustParsePrefix("fd2f:a71f:833e::/64")]; !ok || len(memory.Resolvers) != 1 {
		t.Errorf("got %+v", memory)
	}
}
