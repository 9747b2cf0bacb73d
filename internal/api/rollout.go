package api

import (
	"bytes"
	"context"
	"fmt"
	"net/http"
	"net/url"
)

// The stages of a router, for one program.
const (
	// StageBehind is that of a router that has not reported on the program.
	StageBehind      = "behind"
	StageLoading     = "loading"
	StageLoaded      = "loaded"
	StageAdvertising = "advertising"
	StageReady       = "ready"
	StageChanging    = "changing"
	StageRunning     = "running"
	StageFailed      = "failed"
)

// Rollout is how far each router that can be reached has come with the operator's order.
type Rollout struct {
	// Router is the one that answers.
	Router  string   `json:"router"`
	Running *Program `json:"running,omitempty"`
	Next    *Program `json:"next,omitempty"`
	// Advertised is of Next.
	Advertised bool `json:"advertised,omitempty"`
	// Previous names the program that a roll-back returns to.
	Previous string `json:"previous,omitempty"`
	// Obstacles are why Next should not run yet.
	Obstacles []string       `json:"obstacles,omitempty"`
	Routers   []RouterStage  `json:"routers"`
	LANs      []string       `json:"lans,omitempty"`
	Links     []InteriorWire `json:"links"`
}

// Program is one of the operator's.
type Program struct {
	Name    string         `json:"name"`
	Digest  string         `json:"digest"`
	Classes []TrafficClass `json:"classes"`
	Applets []string       `json:"applets,omitempty"`
}

// TrafficClass is a class of a program.
type TrafficClass struct {
	Name     string   `json:"name"`
	Instance string   `json:"instance"`
	Filters  []string `json:"filters"`
	// Module is a hash, or empty for the built-in algorithm.
	Module string `json:"module,omitempty"`
	// FallenBack means that a running class takes the shortest path, since some router has no table for it.
	FallenBack bool `json:"fallen_back,omitempty"`
}

// RouterStage has a router's stage for the running program, and for the next.
type RouterStage struct {
	Name     string   `json:"name"`
	Running  string   `json:"running,omitempty"`
	Next     string   `json:"next,omitempty"`
	Problems []string `json:"problems,omitempty"`
}

// InteriorWire is one direction of a link, between routers or LANs.
type InteriorWire struct {
	From       string         `json:"from"`
	To         string         `json:"to"`
	Properties map[string]any `json:"properties,omitempty"`
}

// ClassTables are those that routers have reported for a program.
type ClassTables struct {
	Program string       `json:"program"`
	Classes []ClassTable `json:"classes"`
	// Missing are the routers that have reported none for the domain as it is now.
	Missing []string `json:"missing,omitempty"`
}

// Err names the first class that has a loop, if one has.
func (t ClassTables) Err() error {
	for _, class := range t.Classes {
		if len(class.Loops) > 0 {
			return fmt.Errorf("the class %s has a loop; mend its module, and load the program again", class.Name)
		}
	}
	return nil
}

// ClassTable is every router's, for one class.
type ClassTable struct {
	Name string `json:"name"`
	// Next has the next router, by router and then by destination.
	Next  map[string]map[string]string `json:"next"`
	Loops []ForwardingLoop             `json:"loops,omitempty"`
}

// ForwardingLoop is routers that would pass round the packets for another.
type ForwardingLoop struct {
	To      string   `json:"to"`
	Routers []string `json:"routers"`
}

// SignedOrder is the operator's latest, which is empty before the first.
type SignedOrder struct {
	Signed []byte `json:"signed,omitempty"`
}

// StoredModule is one that a router has verified, and offers to its neighbours.
type StoredModule struct {
	Hash string `json:"hash"`
}

// Rollout returns a router's.
func (c *Client) Rollout(ctx context.Context) (Rollout, error) {
	return call[Rollout](ctx, c, http.MethodGet, "/v1/interior", nil)
}

// ClassTables returns those of the program "running" or "next": of one class, and towards one router, unless those are empty.
func (c *Client) ClassTables(ctx context.Context, program, class, to string) (ClassTables, error) {
	return call[ClassTables](ctx, c, http.MethodGet, "/v1/interior/tables?"+url.Values{"program": {program}, "class": {class}, "to": {to}}.Encode(), nil)
}

// Order returns the one that a router obeys.
func (c *Client) Order(ctx context.Context) (SignedOrder, error) {
	return call[SignedOrder](ctx, c, http.MethodGet, "/v1/interior/order", nil)
}

// Inject has a router flood an order.
func (c *Client) Inject(ctx context.Context, signed []byte) (SignedOrder, error) {
	return call[SignedOrder](ctx, c, http.MethodPut, "/v1/interior/order", SignedOrder{signed})
}

// StoreModule gives a router a signed one.
func (c *Client) StoreModule(ctx context.Context, signed []byte) (StoredModule, error) {
	return upload[StoredModule](ctx, c, http.MethodPost, "/v1/interior/modules", bytes.NewReader(signed))
}
