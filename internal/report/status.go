package report

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/nira/nira/internal/api"
)

// Status writes all that a node knows.
func Status(w io.Writer, s api.Status) {
	fmt.Fprintln(w, strings.TrimSpace("nira "+s.Role+" "+s.Name)+when(s.Key != "", ", key "+s.Key))
	if s.Identity.IsValid() {
		fmt.Fprintln(w, "Identity", s.Identity)
	}
	if s.Problem != "" {
		fmt.Fprintln(w, "Problem:", Plain(s.Problem))
	}
	if s.Forwarding != "" {
		fmt.Fprintln(w, "Forwarding:", s.Forwarding)
	}
	for _, why := range s.Fallbacks {
		fmt.Fprintln(w, "  The kernel stands in for XDP:", Plain(why))
	}
	if p := s.Policy; p != nil && len(p.Profiles)+len(p.Error) > 0 {
		fmt.Fprintln(w, Plain(notes("Profiles in force: "+cmp.Or(strings.Join(p.Profiles, ", "), "none"), p.Error)))
	}
	rejected := trustLines(w, s.Trust)
	Addresses(w, "Addresses", s.Addresses)
	links := newTable("Up-graph", "LINK", "STATE")
	for _, l := range s.UpGraph {
		links.add(l.From+" - "+l.To, l.State)
	}
	neighbours := newTable("Neighbours", "NAME", "RELATIONSHIP", "INTERFACE", "STATE", "")
	for _, n := range s.Neighbours {
		neighbours.add(n.Name, n.Relationship, cmp.Or(when(n.Router != "", "on router "+string(n.Router)), n.Interface), n.State, notes(when(n.Slot > 0, fmt.Sprint("slot ", n.Slot)), when(n.Draining, "draining"), ends(n.Ends), n.Reason))
	}
	hosts := newTable("Hosts", "NAME", "BLOCK", "KEY")
	for _, h := range s.Hosts {
		hosts.add(h.Name, h.Block, h.Key)
	}
	servers := newTable("Name servers", "ADDRESS", "PUBLISHED", "")
	for _, server := range s.Servers {
		servers.add(server.Address, yesNo(server.Published), server.Reason)
	}
	choices := newTable("Choices", "NAME", "CHOICE")
	for _, c := range s.Choices {
		choices.add(c.Name, choice(c))
	}
	channels := newTable("Channels", "NAME", "OPENED BY", "PROFILE OR RULE", "ROUTE", "MTU", "")
	for _, c := range s.Channels {
		var paths []string
		for _, path := range c.Paths {
			paths = append(paths, Path(path))
		}
		rule, _ := json.Marshal(c.Rule) // has nothing that could fail
		channels.add(c.Name, cmp.Or(when(c.Ours, "this host"), "the peer"), cmp.Or(c.Profile, when(!c.Rule.IsZero(), string(rule))), strings.Join(paths, " and "), c.MTU, notes(when(c.InUDP, "in UDP"), when(c.Sealed, "sealed"), refusal(c.Refused), c.Problem))
	}
	for _, t := range []*table{links, neighbours, rejected, hosts, announcements(s.Announcements), servers, choices, channels, zoneTable("Zones", s.Zones)} {
		t.write(w)
	}
	shares(w, s.Shares)
	Interior(w, s.Interior)
	if s.Tables != nil {
		entries(w, "Uphill table", s.Tables.Uphill)
		entries(w, "Downhill table", s.Tables.Downhill)
		entries(w, "Bridge table", s.Tables.Bridge)
		entries(w, "Routing table", s.Tables.Routing)
	}
}

func yesNo(b bool) string { return cmp.Or(when(b, "yes"), "no") }

func ends(t time.Time) string { return when(!t.IsZero(), "ends "+t.Format(time.DateTime)) }

// Addresses writes a node's addresses, with their chains from the top down.
func Addresses(w io.Writer, title string, addresses []api.Address) {
	t := newTable(title, "ADDRESS", "PREFIX", "CHAIN", "STATE", "VERIFIED", "MTU", "COST", "")
	for _, a := range addresses {
		t.add(a.Address, a.Prefix, Path(a.Path), a.State, yesNo(a.Verified), a.MTU, a.Cost,
			notes(when(a.Peering(), "peering with "+string(a.Peer)), strings.Join(a.Tags, " "), ends(a.Expires), a.Unverified))
	}
	t.write(w)
}

func entries(w io.Writer, title string, list []api.Entry) {
	t := newTable(title, "PREFIX", "NEXT HOP", "")
	for _, e := range list {
		t.add(e.Prefix, e.NextHop, when(e.Down, "down"))
	}
	t.write(w)
}

func zoneTable(title string, list []api.Zone) *table {
	zones := newTable(title, "NAME", "SERIAL", "NAMES", "")
	for _, z := range list {
		zones.add(z.Name, z.Serial, z.Names, notes(when(z.Secondary, "secondary"), when(z.Signed, "signed"), z.Problem))
	}
	return zones
}

// Zones writes what a name server serves.
func Zones(w io.Writer, z api.Zones) { zoneTable("", z.Zones).write(w) }

// Lookup writes how a border forwards a pair.
func Lookup(w io.Writer, l api.Lookup) {
	for i, step := range l.Steps {
		match := "no match"
		if step.Entry != nil {
			match = fmt.Sprint(step.Entry.Prefix, " -> ", step.Entry.NextHop)
		}
		fmt.Fprintf(w, "%d. %s, for %s: %s\n   %s\n", i+1, step.Table, step.Address, Plain(match), Plain(step.Text))
	}
	fmt.Fprintln(w, Plain(l.Result), Plain(l.Ingress))
}
