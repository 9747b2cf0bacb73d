package speaker

import (
	"slices"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/tipp"
)

// Feed is a border's side of one host's subscription.
type Feed struct {
	block    uint16
	assigned bool
	chains   []tipp.Chain
	told     database
	transits []tipp.Transit
}

// NewFeed starts a subscription for the host that owns a block.
func NewFeed(block uint16) *Feed { return &Feed{block: block} }

// Update returns the messages that bring the host up to date with s.
func (f *Feed) Update(s *Speaker) []tipp.Message {
	var chains []tipp.Chain
	for _, c := range s.held {
		if len(chains) < tipp.MaxHostChains && c.Fits() == nil {
			c.Prefix = addressing.LAN(c.Prefix, s.config.SlotBits)
			chains = append(chains, c)
		}
	}
	visible := database(s.upGraph.Records()).along(chains, func(*tipp.Chain) bool { return true })
	messages := f.told.changesTo(visible)
	transits := usable(s.transits, chains, func(*tipp.Chain) bool { return true })
	if !slices.EqualFunc(transits, f.transits, sameTransit) {
		messages, f.transits = append(messages, tipp.Transits{Offers: transits}), transits
	}
	if !f.assigned || !slices.EqualFunc(chains, f.chains, sameChain) {
		messages = append(messages, tipp.Assignment{Block: f.block, Chains: chains})
	}
	f.assigned, f.chains, f.told = true, chains, visible
	return messages
}
