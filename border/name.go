package border

import (
	"reflect"

	"github.com/nira/nira/border/internal/listing"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/keys"
)

// This file is the domain's own name in NRLS.

type nameSide struct {
	config  *config.BorderNRLS
	listing *listing.Listing // nil unless it is configured
	current bool             // it has been given the chains
}

func (r *router) adoptName(cfg *config.BorderNRLS) {
	if cfg != nil {
		keys.WarnIfExposed(r.log, cfg.KeyFile)
	}
	if reflect.DeepEqual(cfg, r.name.config) {
		return
	}
	r.name.listing.Stop()
	if r.name = (nameSide{config: cfg}); cfg != nil {
		r.name.listing = listing.Start(r.ctx, *cfg, r.config.SlotBits, r.log)
	}
}

// publishName follows the tables and the news, so it delays neither. A border that is
// starting may know only some of its chains, and leaves its old records alone.
func (r *router) publishName(changed bool) {
	due := r.name.current && changed || !r.name.current && len(r.speaker.Chains()) > 0
	if due && r.name.listing != nil && r.openAt.IsZero() {
		working, _ := r.workingChains()
		r.name.listing.Set(r.speaker.Chains(), working)
		r.name.current = true
	}
}
