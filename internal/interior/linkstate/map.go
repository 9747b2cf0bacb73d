package linkstate

import (
	"cmp"
	"maps"
	"slices"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/algorithm"
)

// Map has the State of each router, by its folded name.
type Map map[addressing.Domain]*State

// Graph is the part of the map that a router can reach, and that can reach it. A dead router
// cannot withdraw what it said, so it takes both tests to leave it out.
type Graph struct {
	Snapshot *algorithm.Snapshot
	// Exits has, for each of the snapshot's links, the interface that it leaves by and the End
	// that it arrives at. Towards a LAN that is the designated router, and from one there is no Port.
	Exits []Exit
}

// Exit is where a link runs.
type Exit struct {
	Port string
	To   End
}

type edge struct {
	from, to   string
	properties algorithm.Properties
	Exit
}

func (m Map) port(e End) *Port {
	if s := m[e.Router]; s != nil {
		for i := range s.Ports {
			if s.Ports[i].Name == e.Port {
				return &s.Ports[i]
			}
		}
	}
	return nil
}

func (m Map) peer(at, of End) Peer {
	if p := m.port(at); p != nil {
		for _, peer := range p.Peers {
			if peer.End == of {
				return peer
			}
		}
	}
	return Peer{}
}

func (m Map) confirmed(from, to End) bool {
	return from.Router != to.Router && m.peer(from, to).Sends && m.peer(to, from).Hears
}

// edges returns every link that both ends confirm, and the properties of each LAN. A LAN leads to
// all that its designated router confirms, whomever they have elected, so it works throughout an election.
func (m Map) edges() (edges []edge, lans map[string]algorithm.Properties) {
	lans, designated := map[string]algorithm.Properties{}, map[End]bool{}
	for name, s := range m {
		for _, p := range s.Ports {
			here := End{name, p.Name}
			if p.Designated != (End{}) {
				if p.Designated == here || m.confirmed(here, p.Designated) {
					designated[p.Designated] = true
					edges = append(edges, edge{string(name), p.Designated.String(), p.Properties, Exit{p.Name, p.Designated}})
				}
				continue
			}
			for _, peer := range p.Peers {
				if m.confirmed(here, peer.End) {
					edges = append(edges, edge{string(name), string(peer.Router), p.Properties, Exit{p.Name, peer.End}})
				}
			}
		}
	}
	for head := range designated {
		lan, p := head.String(), m.port(head)
		lans[lan] = p.Properties
		edges = append(edges, edge{lan, string(head.Router), nil, Exit{To: head}})
		for _, peer := range p.Peers {
			if m.confirmed(head, peer.End) {
				edges = append(edges, edge{lan, string(peer.Router), nil, Exit{To: peer.End}})
			}
		}
	}
	return edges, lans
}

func reach(start string, next map[string][]string) map[string]bool {
	seen := map[string]bool{start: true}
	for queue := []string{start}; len(queue) > 0; queue = queue[1:] {
		for _, name := range next[queue[0]] {
			if !seen[name] {
				seen[name], queue = true, append(queue, name)
			}
		}
	}
	return seen
}

// Graph is for a router that is in the map.
func (m Map) Graph(self addressing.Domain) Graph {
	edges, lans := m.edges()
	forward, back := map[string][]string{}, map[string][]string{}
	for _, e := range edges {
		forward[e.from], back[e.to] = append(forward[e.from], e.to), append(back[e.to], e.from)
	}
	joined, returning := reach(string(self), forward), reach(string(self), back)
	maps.DeleteFunc(joined, func(name string, _ bool) bool { return !returning[name] })

	g, places := Graph{Snapshot: &algorithm.Snapshot{}}, make(map[string]int, len(joined))
	for i, name := range slices.Sorted(maps.Keys(joined)) {
		properties, isLAN := lans[name]
		if !isLAN {
			properties = m[addressing.Domain(name)].Properties
		}
		places[name], g.Snapshot.Nodes = i, append(g.Snapshot.Nodes, algorithm.Node{Name: name, Network: isLAN, Properties: properties})
	}
	g.Snapshot.Self = places[string(self)]
	edges = slices.DeleteFunc(edges, func(e edge) bool { return !joined[e.from] || !joined[e.to] })
	slices.SortFunc(edges, func(a, b edge) int {
		if a.from != b.from {
			return cmp.Compare(a.from, b.from)
		}
		return cmp.Or(cmp.Compare(a.to, b.to), cmp.Compare(a.Port, b.Port), cmp.Compare(a.To.Port, b.To.Port))
	})
	for _, e := range edges {
		g.Snapshot.Links = append(g.Snapshot.Links, algorithm.Link{From: places[e.from], To: places[e.to], Properties: e.properties})
		g.Exits = append(g.Exits, e.Exit)
	}
	return g
}
