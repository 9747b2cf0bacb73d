package contracts

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/store"
	"github.com/nira/nira/internal/trust"
)

func TestSlotsOutliveRestarts(t *testing.T) {
	db, err := store.Open(t.TempDir(), "border")
	if err != nil {
		t.Fatal(err)
	}
	defer db.Close()
	now := time.Unix(0, 0)
	for _, step := range []struct {
		wait            time.Duration
		customers, want string
	}{
		{0, "a b", "a=1 b=2"},
		{0, "c B a", "c=3 B=2 a=1"},                // a newcomer and a new order renumber nobody
		{0, "c a", "c=3 a=1 B=2(ending)"},          // its slot is kept through the grace period
		{30 * time.Second, "c a d", "no slot for"}, // and so is not free
		{0, "c a b", "c=3 a=1 b=2"},                // it may come back
		{0, "c a", "c=3 a=1 b=2(ending)"},
		{59 * time.Second, "c a", "c=3 a=1 b=2(ending)"}, // a restart does not extend the period
		{time.Second, "c a d", "c=3 a=1 d=2"},
	} {
		cfg := &config.Border{Domain: "R1", SlotBits: 2, Grace: time.Minute}
		for name := range strings.FieldsSeq(step.customers) {
			adjacency := config.Adjacency{Name: addressing.Domain(name), Interface: config.Interface(name)}
			cfg.Neighbours = append(cfg.Neighbours, config.Neighbour{Adjacency: adjacency, Relationship: "customer", Key: keys.Public{1}})
		}
		now = now.Add(step.wait)
		contracts, err := Load(db, cfg, nil, now)
		var got []string
		for _, c := range contracts {
			got = append(got, fmt.Sprintf("%s=%d%s", c.Name, c.Slot, map[bool]string{false: "(ending)"}[c.Ends.IsZero()]))
		}
		if err == nil && strings.Join(got, " ") != step.want || err != nil && !strings.Contains(err.Error(), step.want) {
			t.Fatalf("with %s: got %v, %v; want %s", step.customers, got, err, step.want)
		}
	}
	cfg := &config.Border{Domain: "R1", SlotBits: 2, Neighbours: []config.Neighbour{{Adjacency: config.Adjacency{Name: "a", Interface: "a"}, Key: keys.Public{1}}}}
	for _, relationship := range []config.Relationship{"peer", "customer"} { // a mistake, and its mending
		cfg.Neighbours[0].Relationship = relationship
		if contracts, err := Load(db, cfg, nil, now); err != nil || relationship == "customer" && contracts[0].Slot != 1 {
			t.Errorf("got %+v, %v", contracts, err)
		}
	}
	if _, err := Load(db, &config.Border{Domain: "R2"}, nil, now); err == nil {
		t.Error("R2 took the data of R1")
	}
}

func TestASignedSlotWaitsUntilItsGrantsHaveExpired(t *testing.T) {
	db, err := store.Open(t.TempDir(), "border")
	if err != nil {
		t.Fatal(err)
	}
	defer db.Close()
	load := func(hour int, customer addressing.Domain) error {
		cfg := &config.Border{Domain: "R1", SlotBits: 1, Trust: config.BorderTrust{Signer: &trust.Signer{}, Lifetime: 4 * time.Hour}}
		if customer != "" {
			cfg.Neighbours = []config.Neighbour{{Adjacency: config.Adjacency{Name: customer, Interface: "eth1"}, Relationship: "customer"}}
		}
		_, err := Load(db, cfg, nil, time.Unix(0, 0).Add(time.Duration(hour)*time.Hour))
		return err
	}
	if err := errors.Join(load(0, "a"), load(100, ""), load(101, "a"), load(102, "")); err != nil {
		t.Fatal("its own holder may come back:", err)
	} else if load(106, "b") == nil || load(108, "b") != nil {
		t.Error("the slot is not free after just five hours")
	}
}

func TestRoutersAgreeOnSlots(t *testing.T) {
	db, err := store.Open(t.TempDir(), "border")
	if err != nil {
		t.Fatal(err)
	}
	defer db.Close()
	now := time.Unix(1000, 0)
	cfg := &config.Border{Domain: "R1", SlotBits: 2, Interior: &config.Interior{}}
	cfg.Neighbours = []config.Neighbour{{Adjacency: config.Adjacency{Name: "n1"}, Relationship: "customer"}}
	earlier, later := Claim{"n2", now.Add(-time.Hour)}, Claim{"n3", now.Add(time.Hour)}
	for _, step := range []struct {
		why        string
		others     Claims
		configured int
		want       uint32
	}{
		{"it takes what is free", Claims{1: earlier, 3: later}, 0, 2},
		{"it keeps that against a later claim", Claims{2: later}, 0, 2},
		{"and against its own, from a router that it has left", Claims{2: {"N1", earlier.Since}}, 0, 2},
		{"it yields to an earlier one", Claims{1: later, 2: earlier}, 0, 3},
		{"and to one that is configured", Claims{2: later, 3: {Name: "n4"}}, 0, 1},
		{"its own configuration wins", Claims{2: earlier}, 2, 2},
	} {
		cfg.Neighbours[0].Slot = step.configured
		if contracts, err := Load(db, cfg, step.others, now); err != nil || contracts[0].Slot != step.want {
			t.Fatalf("%s: got %+v, %v", step.why, contracts, err)
		}
	}
}
