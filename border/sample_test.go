package border

import (
	"encoding/json"
	"testing"

	"github.com/nira/nira/border/internal/siblings"
	"github.com/nira/nira/internal/compat"
	"github.com/nira/nira/internal/overlay"
	"github.com/nira/nira/internal/speaker"
	"github.com/nira/nira/tipp"
)

func TestTheSampleOfTunnelsAndDrainsIsRead(t *testing.T) {
	db := compat.Database(t, 1, "border")
	tunnels := compat.Bucket[overlay.Agreement](t, db, tunnelBucket)
	if n2, laptop := tunnels["n2"], tunnels["laptop"]; n2.Relationship != tipp.Customer || *n2.Cost != 2 || n2.Key.IsZero() || laptop.LossLimit != 20 {
		t.Errorf("the tunnels are %+v", tunnels)
	}
	if i := compat.Bucket[invitation](t, db, invitationBucket)["n9"]; i.Relationship != tipp.Peer || len(i.Digest) != 64 {
		t.Errorf("the invitation is %+v", i)
	}
	if !compat.Bucket[bool](t, db, drainBucket)["n3"] {
		t.Error("N3 is not draining")
	}
}

func TestTheSampleOfUplinksIsRead(t *testing.T) {
	u := compat.Bucket[storedUplink](t, compat.Database(t, 1, "office-border"), uplinkBucket)["cable"]
	if len(u.Held) != 1 || u.Held[0].Prefix.String() != "2001:db8:2:100::/56" || !u.Draining {
		t.Errorf("the uplink is %+v", u)
	}
}

func TestTheSampleOfSiblingsIsRead(t *testing.T) {
	n := compat.Bucket[siblings.Neighbour](t, compat.Database(t, 1, "router-audit"), siblingBucket)["n1"]
	var shared siblings.Shared
	speaker := speaker.New(speaker.Config{Domain: "R2", SlotBits: 4})
	if err := json.Unmarshal(n.Body, &shared); err != nil {
		t.Fatal(err)
	} else if err := speaker.Mirror("N1", shared.TIPP, true); err != nil {
		t.Fatal(err)
	} else if got, _ := speaker.Neighbour("N1"); n.Router != "b" || got.Slot != 1 || got.Relationship != tipp.Customer {
		t.Errorf("%s has %+v", n.Router, got)
	}
}
