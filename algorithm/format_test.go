package algorithm_test

import (
	"strings"
	"testing"

	"github.com/nira/nira/algorithm"
	"github.com/nira/nira/internal/compat"
)

// A signed module has the decoder of its day built in, so a router must go on writing these very bytes.
func TestTheSampleOfASnapshotIsStillWrittenAndRead(t *testing.T) {
	stored := compat.Text(t, 1, "snapshot.bin")
	var got algorithm.Snapshot
	if err := got.UnmarshalBinary([]byte(stored)); err != nil || got.Self != 3 || got.Parameters["gamma"] != 0.5 || got.Parameters["word"] != "é" {
		t.Errorf("it is read as %+v: %v", got, err)
	} else if data, err := got.MarshalBinary(); string(data) != stored {
		t.Errorf("it is written as %q: %v", data, err)
	}
	if err := got.UnmarshalBinary([]byte("\x02" + stored[1:])); err == nil || !strings.Contains(err.Error(), "another version") {
		t.Errorf("a later one gives %v", err)
	}
}
