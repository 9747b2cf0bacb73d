package lab

import (
	"encoding/json"

	"github.com/nira/nira/internal/topology"
)

// This file reads the names of nodes. A router's has a dot, which a Domain would refuse.

func (n *node) UnmarshalJSON(data []byte) error {
	type plain node
	return json.Unmarshal(data, &struct {
		*plain
		Name *topology.Node `json:"name"`
	}{(*plain)(n), (*topology.Node)(&n.Name)})
}

func (e *end) UnmarshalJSON(data []byte) error {
	type plain end
	return json.Unmarshal(data, &struct {
		*plain
		Node *topology.Node `json:"node"`
	}{(*plain)(e), (*topology.Node)(&e.Node)})
}

// UnmarshalJSON implements json.Unmarshaler.
func (n *Node) UnmarshalJSON(data []byte) error {
	type plain Node
	return json.Unmarshal(data, &struct {
		*plain
		Name *topology.Node `json:"name"`
	}{(*plain)(n), (*topology.Node)(&n.Name)})
}

// UnmarshalJSON implements json.Unmarshaler.
func (l *Link) UnmarshalJSON(data []byte) error {
	type plain Link
	return json.Unmarshal(data, &struct {
		*plain
		A *topology.Node `json:"a"`
		B *topology.Node `json:"b"`
	}{(*plain)(l), (*topology.Node)(&l.A), (*topology.Node)(&l.B)})
}
