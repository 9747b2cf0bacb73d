package routeserver

import (
	"testing"

	"github.com/nira/nira/internal/compat"
	"github.com/nira/nira/nrls"
)

func TestTheSampleKeepsARuledName(t *testing.T) {
	db := compat.Database(t, 1, "office-border")
	if h := compat.Bucket[nrls.Host](t, db, namesBucket)["erin.nira.test"]; len(h.Segments) != 2 || h.Segments[1].Path.Join("/") != "B1/R1" {
		t.Errorf("got %+v", h)
	}
	if !compat.Bucket[bool](t, db, stateBucket)["on"] {
		t.Error("the route server is not marked as having run")
	}
}
