package notary

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/exposure"
	"github.com/nira/nira/internal/trust"
	"github.com/nira/nira/tipp"
)

// This file ties a host's signature on an announcement to its address. Without that, a provider
// could change one, and sign it with a key of its own.

// voucher is a LAN's chain, and the word of that domain on who has a block there.
type voucher struct {
	Chain  tipp.Chain `json:"chain"`
	Holder tipp.Proof `json:"holder"`
}

func holder(c tipp.Chain, a exposure.Announcement) trust.Claim {
	return trust.Claim{Kind: trust.Holder, Issuer: c.Path[len(c.Path)-1], Prefix: a.Destination, Digest: sha256.Sum256(a.Key)}
}

// Vouch returns the voucher for an announcement of one of our hosts, on a chain that we hold; or nil if we sign nothing.
func (n *Notary) Vouch(a exposure.Announcement, c tipp.Chain, slotBits int) []byte {
	p := n.pen.Load()
	if p.Signer == nil {
		return nil
	}
	encoded, _ := json.Marshal(voucher{n.Verifiable(c, slotBits), p.sign(holder(c, a))}) // has nothing that could fail
	return encoded
}

// Announced checks one that a customer has passed on. One that is known by a pinned key needs no voucher.
func (i *Inspector) Announced(a exposure.Announcement) error {
	h := i.hear()
	h.spend(1)
	err := a.Verify()
	if err == nil && i.Certified {
		err = h.vouched(a)
	}
	if err != nil && trust.FaultOf(err) != trust.Unsigned {
		i.checker.Reject(i.label(), fmt.Sprint("the announcement for ", a.Destination), err)
	}
	return err
}

func (h *hearing) vouched(a exposure.Announcement) error {
	var v voucher
	if len(a.Voucher) == 0 {
		return trust.Unsigned.Because("the host's domain signs nothing, so nobody vouches for its key")
	} else if json.Unmarshal(a.Voucher, &v) != nil || v.Chain.Validate() != nil || !addressing.Covers(v.Chain.Prefix, a.Destination) {
		return trust.Forged.Because("its voucher is not for its address")
	}
	e := ofOne(v.Holder, holder(v.Chain, a))
	e.require(e.err != nil || e.statements[0].Prefix == a.Destination, "its voucher is for another block")
	if _, err := h.examine(e); err != nil {
		return err
	}
	_, err := h.examine(ofLAN(v.Chain))
	return err
}
