// Package contracts keeps a border's neighbours on disk, so that a restart
// renumbers nobody, and a neighbour that has left the configuration still gets
// its grace period.
package contracts

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/deadline"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/speaker"
	"github.com/nira/nira/internal/store"
	"github.com/nira/nira/tipp"
)

const (
	contractBucket = "contracts"
	borderBucket   = "border"
)

// Contract is all that is stored of a neighbour.
type Contract struct {
	Name         addressing.Domain `json:"name"`
	Relationship tipp.Relationship `json:"relationship"`
	Interface    string            `json:"interface"`
	Address      netip.Addr        `json:"address"`
	MoreLinks    []config.Link     `json:"more_links,omitempty"`
	Terms        *speaker.Terms    `json:"terms,omitempty"`
	Key          keys.Public       `json:"key,omitzero"`
	Cost         uint32            `json:"cost"`
	Tags         []string          `json:"tags,omitempty"`
	Slot         uint32            `json:"slot,omitempty"`
	// Since is when the border chose the slot. It is zero for one that is configured.
	Since  time.Time      `json:"since,omitzero"`
	Ends   time.Time      `json:"ends,omitzero"`
	Memory speaker.Memory `json:"memory"`
}

// Neighbour returns the part that TIPP needs.
func (c Contract) Neighbour() speaker.Neighbour {
	return speaker.Neighbour{Name: c.Name, Relationship: c.Relationship, Slot: c.Slot, Cost: c.Cost, Tags: c.Tags, Ends: c.Ends, Terms: c.Terms}
}

// Links returns them all, the preferred one first.
func (c Contract) Links() []config.Link {
	return config.Adjacency{Interface: config.Interface(c.Interface), Address: c.Address, MoreLinks: c.MoreLinks}.Links()
}

// lapse gives what narrower terms take away its grace period.
func (c *Contract) lapse(old *speaker.Terms, ends time.Time) {
	if c.Terms == nil {
		return
	} else if c.Terms.Lapses = ends; old != nil && old.Upstreams.Equal(c.Terms.Upstreams) && old.ExposeTo.Equal(c.Terms.ExposeTo) {
		c.Terms.Lapses = deadline.Earliest(old.Lapses, ends)
	}
}

// Save returns the change that stores the contract.
func (c Contract) Save() store.Change { return store.Put(contractBucket, string(c.Name.Fold()), c) }

// Forget returns the change that frees a neighbour's slot.
func Forget(name addressing.Domain) store.Change {
	return store.Delete(contractBucket, string(name.Fold()))
}

// border is what is stored of the domain itself.
type border struct {
	Domain addressing.Domain `json:"domain"`
	// LastSlot is the last that was given. Counting on from it leaves a freed
	// slot unused for as long as possible.
	LastSlot uint32 `json:"last_slot"`
	// Holders has each slot's last holder, which gets it back if it returns. So a
	// mistake in the configuration, once mended, has renumbered nobody.
	Holders map[uint32]addressing.Domain `json:"holders,omitempty"`
	// Signed has when each slot may go to another holder, if its contract ends with the last Load.
	Signed map[uint32]time.Time `json:"signed,omitempty"`
	// LeavesCore is when the domain's own prefix ends, if it is leaving the Core.
	LeavesCore time.Time `json:"leaves_core,omitzero"`
}

// LeavesCore returns when the domain's own prefix ends, as of the last Load, or zero.
func LeavesCore(db *store.DB) (time.Time, error) {
	self, _, err := store.Get[border](db, borderBucket, "self")
	return self.LeavesCore, err
}

// Load merges the configuration with what is stored, and stores the result.
func Load(db *store.DB, cfg *config.Border, others Claims, now time.Time) ([]Contract, error) {
	stored, err := store.Load[Contract](db, contractBucket)
	if err != nil {
		return nil, err
	}
	borders, err := store.Load[border](db, borderBucket)
	if err != nil {
		return nil, err
	}
	self := borders["self"]
	if self.Domain != "" && !self.Domain.Is(cfg.Domain) {
		return nil, fmt.Errorf("the data in %s is that of %s, not %s; give this border its own data folder", cfg.Data, self.Domain, cfg.Domain)
	}
	if self.Domain = cfg.Domain; cfg.Core != nil && cfg.Core.Leaving {
		self.LeavesCore = deadline.Earliest(self.LeavesCore, now.Add(cfg.Grace))
	} else {
		self.LeavesCore = time.Time{}
	}
	contracts := merge(cfg, maps.Clone(stored), now)
	self.quarantine(cfg, stored, now)
	if err := self.giveSlots(contracts, cfg, others, now); err != nil {
		return nil, err
	}
	changes := []store.Change{store.Put(borderBucket, "self", self)}
	for _, c := range stored {
		changes = append(changes, Forget(c.Name))
	}
	for _, c := range contracts {
		changes = append(changes, c.Save())
	}
	return contracts, db.Write(changes...)
}

func merge(cfg *config.Border, stored map[string]Contract, now time.Time) []Contract {
	var contracts []Contract
	users := map[config.Interface]addressing.Domain{cfg.LAN: "the LAN"}
	use := func(a config.Adjacency) {
		for _, l := range a.Links() {
			users[l.Interface] = a.Name
		}
	}
	for _, n := range cfg.Neighbours {
		terms, key := n.Contract(), string(n.Name.Fold())
		c := Contract{
			Name: n.Name, Relationship: terms.Relationship, Interface: string(n.Interface), Address: n.Address, MoreLinks: n.MoreLinks,
			Key: n.Key, Cost: terms.Cost, Tags: terms.Tags, Terms: terms.Terms,
		}
		old := stored[key]
		if c.lapse(old.Terms, now.Add(cfg.Grace)); old.Relationship == c.Relationship {
			c.Slot, c.Since, c.Memory = old.Slot, old.Since, old.Memory
		}
		if n.Slot != 0 {
			c.setSlot(uint32(n.Slot), time.Time{})
		} else if c.Slot != 0 && c.Since.IsZero() { // it is no longer configured
			c.Since = now
		}
		delete(stored, key)
		use(n.Adjacency)
		contracts = append(contracts, c)
	}
	for i := 0; cfg.Core != nil && i < len(cfg.Core.Neighbours); i++ {
		use(cfg.Core.Neighbours[i].Adjacency)
	}
	// A contract whose interface is now another's cannot be honoured.
	for _, key := range slices.Sorted(maps.Keys(stored)) {
		c := stored[key]
		taken := func(l config.Link) bool { return users[l.Interface] != "" && !users[l.Interface].Is(c.Name) }
		if c.Ends = deadline.Earliest(c.Ends, now.Add(cfg.Grace)); c.Ends.After(now) && !slices.ContainsFunc(c.Links(), taken) {
			contracts = append(contracts, c)
		}
	}
	return contracts
}
