package hostagent

import (
	"net/netip"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/hostagent/internal/uplink"
	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/store"
	"github.com/nira/nira/nrls"
	"github.com/nira/nira/tipp"
)

const (
	borderBucket = "border"
	choiceBucket = "choices"
)

// storedView lets a restart keep the host's addresses before it finds the border.
type storedView struct {
	Domain addressing.Domain `json:"domain"`
	Border netip.Addr        `json:"border"`
	Block  uint16            `json:"block"`
	Chains []tipp.Chain      `json:"chains"`
}

// storedChoice has the peer's segments too, so that a hard rule holds from the
// start, even if NRLS cannot be reached.
type storedChoice struct {
	Via   addressing.Path `json:"via,omitempty"`
	Avoid addressing.Path `json:"avoid,omitempty"`
	Host  nrls.Host       `json:"host"`
}

func saveView(v uplink.View) store.Change {
	return store.Put(borderBucket, "last", storedView{v.Domain, v.Border, v.Assignment.Block, v.Assignment.Chains})
}

func saveChoice(name config.Name, rule choice.Rule, host nrls.Host) store.Change {
	if rule.IsZero() {
		return store.Delete(choiceBucket, string(name))
	}
	return store.Put(choiceBucket, string(name), storedChoice{rule.Via, rule.Avoid, host})
}

// save is for what can be learned again, so a failure is only logged.
func (a *agent) save(change store.Change) {
	if err := a.db.Write(change); err != nil {
		a.log.Error("a change is not stored; free some disk space", "error", err)
	}
}

func (a *agent) restore() error {
	views, err := store.Load[storedView](a.db, borderBucket)
	if err != nil {
		return err
	}
	last := views["last"]
	a.view = uplink.View{Domain: last.Domain, Border: last.Border}
	a.view.Assignment, a.news = tipp.Assignment{Block: last.Block, Chains: last.Chains}, true
	choices, err := store.Load[storedChoice](a.db, choiceBucket)
	for name, c := range choices {
		p := &peer{name: config.Name(name)}
		a.peers[p.name] = p
		p.setHost(c.Host)
		p.setRule(choice.Rule{Via: c.Via, Avoid: c.Avoid})
	}
	return err
}
