package tipp

import (
	"cmp"
	"errors"
	"slices"

	"github.com/nira/nira/addressing"
)

// Transit is an offer to the hosts below one neighbour. Both chains are the offering
// domain's: Near comes through that neighbour, and Far through the other.
type Transit struct {
	Near Chain `json:"near"`
	Far  Chain `json:"far"`
}

// Validate checks an offer that came from someone else.
func (t Transit) Validate() error {
	if err := cmp.Or(t.Near.Validate(), t.Far.Validate()); err != nil {
		return err
	}
	near, nearOK := LinkAt(t.Near.Segment, 0)
	far, farOK := LinkAt(t.Far.Segment, 0)
	if !nearOK || !farOK || !near.From.Is(far.From) || near.To.Is(far.To) {
		return errors.New("a transit does not join two neighbours of one domain")
	}
	return nil
}

// Through returns the chain that the offer gives the holder of another: Far, and on
// from the offering domain down to that holder. It keeps the prefix of Far.
func (t Transit) Through(own Chain) (Chain, bool) {
	link, _ := LinkAt(t.Near.Segment, 0)
	route, ok := addressing.Route(own.Segment, t.Near.Segment)
	at := own.Path.Index(link.To)
	if !ok || at < 0 || len(route) != len(own.Path)-at+1 {
		return Chain{}, false
	}
	hop := t.Near.Hops[len(t.Near.Hops)-1]
	hop.Tags, hop.Risk = own.Hops[at].Tags, own.Hops[at].Risk
	hop.Draining = hop.Draining || at == 0 && own.Peering() && own.Hops[0].Draining
	c := t.Far
	c.Path, c.Hops = slices.Concat(c.Path, own.Path[at:]), slices.Concat(c.Hops, []Hop{hop}, own.Hops[at+1:])
	return c, !c.Path.Contains(c.Peer) && c.Validate() == nil
}
