package discovery

import (
	"cmp"
	"slices"

	"github.com/nira/nira/internal/interior/linkstate"
)

// electionWait is the ticks for which a newcomer claims no role, so that it first hears who has one.
const electionWait = 10

// election is who stands for a LAN, as one router sees it.
type election struct {
	designated, backup linkstate.End
	role               Role
}

// elect leaves each role with its holder, and gives a vacant one to the backup, or else to the highest
// priority and then the first name. The same order chooses between two holders, when halves of a LAN join.
func (p *port) elect(self linkstate.End) {
	type candidate struct {
		linkstate.End
		role     Role
		priority uint8
	}
	all := []candidate{{self, p.role, p.Priority}}
	for _, n := range p.peers {
		if n.twoWay && n.sends.believed && n.hears.believed {
			all = append(all, candidate{n.End, n.last.Role, n.last.Priority})
		}
	}
	slices.SortFunc(all, func(a, b candidate) int {
		return cmp.Or(cmp.Compare(b.role, a.role), cmp.Compare(b.priority, a.priority), compareEnds(a.End, b.End))
	})
	next := election{designated: all[0].End}
	if len(all) > 1 {
		next.backup = all[1].End
	}
	if p.ticks >= electionWait && next.designated == self {
		next.role = Designated
	} else if p.ticks >= electionWait && next.backup == self {
		next.role = Backup
	}
	p.election, p.urgent = next, p.urgent || next.role != p.role
}
