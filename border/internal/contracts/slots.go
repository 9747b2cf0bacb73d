package contracts

import (
	"cmp"
	"fmt"
	"hash/fnv"
	"maps"
	"slices"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/deadline"
	"github.com/nira/nira/internal/notary"
	"github.com/nira/nira/internal/speaker"
	"github.com/nira/nira/tipp"
)

// Claim is a customer's on a slot, at another of the domain's routers.
type Claim struct {
	Name  addressing.Domain
	Since time.Time
}

// Claims are by slot.
type Claims map[uint32]Claim

// Beat reports whether a contract must give up its slot. Every router judges alike: a configured slot wins, and then the older.
func (all Claims) Beat(c Contract) bool {
	other, claimed := all[c.Slot]
	return claimed && !other.Name.Is(c.Name) && !c.Since.IsZero() && cmp.Or(other.Since.Compare(c.Since), other.Name.Compare(c.Name)) < 0
}

func (c *Contract) setSlot(slot uint32, since time.Time) {
	if c.Since = since; slot != c.Slot {
		c.Slot, c.Memory = slot, speaker.Memory{}
	}
}

// quarantine keeps a slot from a new holder for as long as a grant to it would contradict the old holder's.
func (b *border) quarantine(cfg *config.Border, stored map[string]Contract, now time.Time) {
	if maps.DeleteFunc(b.Signed, func(_ uint32, until time.Time) bool { return until.Before(now) }); cfg.Trust.Signer == nil {
		return
	} else if b.Signed == nil {
		b.Signed = map[uint32]time.Time{}
	}
	for _, c := range stored {
		if c.Slot > 0 {
			b.Signed[c.Slot] = deadline.Earliest(c.Ends, now.Add(cfg.Grace)).Add(notary.Quarantine(cfg.Trust.Lifetime))
		}
	}
}

func (b *border) giveSlots(contracts []Contract, cfg *config.Border, others Claims, now time.Time) error {
	highest, taken, holders := uint32(1)<<cfg.SlotBits-1, map[uint32]bool{}, map[uint32]addressing.Domain{}
	for i, c := range contracts {
		switch {
		case c.Slot > highest:
			return fmt.Errorf("%s has slot %d, which does not fit in %d bits; raise slot_bits again", c.Name, c.Slot, cfg.SlotBits)
		case holders[c.Slot] != "":
			return fmt.Errorf("%s and %s would both have slot %d; configure another", holders[c.Slot], c.Name, c.Slot)
		case others.Beat(c):
			contracts[i].setSlot(0, now)
		case c.Slot > 0:
			taken[c.Slot], holders[c.Slot] = true, c.Name
		}
	}
	former := map[addressing.Domain]uint32{}
	for slot, name := range b.Holders {
		former[name] = slot
	}
	for slot, claim := range others {
		if slices.ContainsFunc(contracts, func(c Contract) bool { return c.Slot == 0 && c.Name.Is(claim.Name) }) { // it is moving here
			former[claim.Name.Fold()] = slot
		} else if slot <= highest {
			taken[slot] = true
		}
	}
	for i, c := range contracts {
		if slot := former[c.Name.Fold()]; c.Relationship == tipp.Customer && c.Slot == 0 && slot > 0 && slot <= highest && !taken[slot] {
			contracts[i].Slot, contracts[i].Since, taken[slot] = slot, now, true
		}
	}
	for slot := range b.Signed {
		if slot <= highest {
			taken[slot] = true
		}
	}
	if b.Holders == nil {
		b.Holders = map[uint32]addressing.Domain{}
	}
	for i := range contracts {
		c := &contracts[i]
		if c.Slot == 0 && cfg.Interior != nil { // so that routers which cannot hear each other seldom choose alike
			hash := fnv.New32a()
			_, _ = hash.Write([]byte(c.Name.Fold()))
			b.LastSlot = hash.Sum32() % highest
		}
		for c.Relationship == tipp.Customer && c.Slot == 0 {
			if len(taken) == int(highest) {
				return fmt.Errorf("there is no slot for %s until an ended contract's grace period is over, and its grants have expired; wait, or shorten grace", c.Name)
			}
			if b.LastSlot = b.LastSlot%highest + 1; !taken[b.LastSlot] {
				c.Slot, c.Since, taken[b.LastSlot], b.Holders[b.LastSlot] = b.LastSlot, now, true, c.Name.Fold()
			}
		}
	}
	return nil
}
