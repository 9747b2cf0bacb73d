package probe

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/nira/nira/internal/choice"
)

var (
	prober = &Prober{secret: []byte("secret"), epoch: time.Unix(0, 0)}
	sent   = time.Unix(100, 0)
	pair   = choice.Pair{Src: netip.MustParseAddr("3fff:1::1"), Dst: netip.MustParseAddr("3fff:2::1")}
)

func reply() []byte {
	echo := prober.echo(sent, pair, Tag{1, 2})
	echo[0]++
	return echo
}

func TestOnlyAFreshAnswerOnItsOwnPairCounts(t *testing.T) {
	if r, ok := prober.parse(sent.Add(time.Second), reply(), pair.Dst, pair.Src); !ok || r.Pair != pair || r.Tag != (Tag{1, 2}) || !r.Sent.Equal(sent) {
		t.Errorf("got %+v, %v", r, ok)
	}
	if _, ok := prober.parse(sent.Add(time.Minute), reply(), pair.Dst, pair.Src); ok {
		t.Error("an old answer counts")
	}
	if _, ok := prober.parse(sent, reply(), pair.Dst.Next(), pair.Src); ok {
		t.Error("an answer counts for another pair")
	}
}

func FuzzParse(f *testing.F) {
	f.Add(reply())
	f.Fuzz(func(t *testing.T, message []byte) {
		r, ok := prober.parse(sent, message, pair.Dst, pair.Src)
		if ok && r.Error == nil && r.Name == "" && !slices.Equal(message[MagicOffset:echoSize], reply()[MagicOffset:]) {
			t.Fatalf("%x passes for an answer", message)
		}
	})
}
