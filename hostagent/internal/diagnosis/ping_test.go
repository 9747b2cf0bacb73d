package diagnosis

import (
	"fmt"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/probe"
)

func TestAPingTellsOfASwitchAndOfWhatWasLostBeforeIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		by := func(d addressing.Domain) choice.Route {
			return choice.Route{Path: addressing.Path{d}, Pairs: []choice.Pair{{}}}
		}
		run := New(7, by("R1"))
		echo := func(tag probe.Tag) {
			switch answer := (probe.Result{Tag: tag}); {
			case tag.Run != 7:
				t.Errorf("an echo has the tag %v", tag)
			case tag.Seq == 2:
				run.Switched(time.Now().Add(30*time.Millisecond), &choice.Switch{To: by("R2"), Cause: choice.Timeout})
			default:
				run.Heard(answer)
				run.Heard(answer) // a duplicate
			}
		}
		var got []string
		err := run.Ping(t.Context(), 3, 100*time.Millisecond, echo, func(sent any) error {
			line := sent.(api.Ping)
			got = append(got, fmt.Sprint(line.Type, " ", line.Seq, line.Path, line.After))
			return nil
		})
		if want := []string{"route 0 [R1] 0", "reply 1 [] 0", "route 0 [R2] 30", "reply 3 [] 0", "lost 2 [] 0"}; err != nil || !slices.Equal(got, want) {
			t.Errorf("got %q and the error %v; want %q", got, err, want)
		}
	})
}
