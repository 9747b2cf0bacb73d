package config

import (
	"reflect"
	"testing"
)

func TestAnAccessListIsShownAsItIsWritten(t *testing.T) {
	s := Settings{}
	s.add("access", reflect.ValueOf(BorderAccess{Neighbours: Rules[NeighbourMatch]{Deny: []NeighbourMatch{{Name: "R2"}, {Name: "R3", Root: "Example"}}}}))
	if got := s["access.neighbours.deny"]; got != "[{name: R2}, {name: R3, root: Example}]" {
		t.Errorf("got %s", got)
	}
}
