package lab

import (
	"net"
	"net/netip"
	"slices"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/tipp"
)

// Status lists a lab.
type Status struct {
	Name   string `json:"name"`
	Zone   string `json:"zone"`
	Folder string `json:"folder"`
	Nodes  []Node `json:"nodes"`
	// Links join domains, and LANs join a machine to its domain.
	Links []Link `json:"links"`
	LANs  []Link `json:"lans"`
}

// Node is a domain, a host or a name server.
type Node struct {
	Name addressing.Domain `json:"name"`
	Kind string            `json:"kind"`
	// PID is 0 while the daemon is not running.
	PID       int          `json:"pid"`
	Addresses []netip.Addr `json:"addresses"`
	Blackhole bool         `json:"blackhole,omitempty"`
	// Harm is set for a blackhole that does not just drop everything. Does says either in words.
	Harm  Harm   `json:"harm,omitzero"`
	Does  string `json:"does,omitempty"`
	Lying bool   `json:"lying,omitempty"`
}

// Link is a wire.
type Link struct {
	A          addressing.Domain `json:"a"`
	B          addressing.Domain `json:"b"`
	AInterface string            `json:"a_interface"`
	BInterface string            `json:"b_interface"`
	State      tipp.State        `json:"state"`
	// Fault is cut or silent.
	Fault string `json:"fault,omitempty"`
}

// Status asks the kernel for each node's addresses.
func (l Lab) Status() (Status, error) {
	p, err := l.load()
	if err != nil {
		return Status{}, err
	}
	s := Status{Name: l.name, Zone: p.Zone, Folder: l.folder, Links: []Link{}}
	for _, n := range p.Nodes {
		listed := Node{Name: n.Name, Kind: n.Kind, Lying: n.Lie != nil}
		if b := n.Blackhole; b != nil {
			listed.Blackhole, listed.Harm, listed.Does = true, b.Harm, b.Harm.String()
		}
		if l.running(n) {
			listed.PID = n.PID
		}
		if err := l.Namespace(n.Name).Run(func() (err error) { listed.Addresses, err = addresses(); return err }); err != nil {
			return Status{}, explain(err)
		}
		s.Nodes = append(s.Nodes, listed)
	}
	for _, link := range p.Links {
		a, b := link.Ends[0], link.Ends[1]
		listed := Link{a.Node, b.Node, a.Interface, b.Interface, tipp.Up, link.Fault}
		if link.Fault != "" {
			listed.State = tipp.Down
		}
		if link.lan() {
			s.LANs = append(s.LANs, listed)
		} else {
			s.Links = append(s.Links, listed)
		}
	}
	return s, nil
}

// addresses leaves out those that never leave a link.
func addresses() ([]netip.Addr, error) {
	all, err := net.InterfaceAddrs()
	list := []netip.Addr{}
	for _, a := range all {
		if prefix, err := netip.ParsePrefix(a.String()); err == nil && prefix.Addr().IsGlobalUnicast() {
			list = append(list, prefix.Addr())
		}
	}
	slices.SortFunc(list, netip.Addr.Compare)
	return slices.Compact(list), err
}
