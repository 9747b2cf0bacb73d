package lab

import (
	"cmp"
	"fmt"
	"net/http"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/playground"
)

// Handler serves the API of the whole lab, which must be running.
func (l Lab) Handler() (http.Handler, error) {
	_, err := l.load()
	return playground.Handler("lab", l.name, l), err
}

// Describe returns the map. Unlike Status, it enters no namespace, and has each domain as one node.
func (l Lab) Describe() (api.Internet, error) {
	p, err := l.load()
	if err != nil {
		return api.Internet{}, err
	}
	var all api.Internet
	for _, n := range p.Nodes {
		listed := api.Node{Name: domainOf(n.Name), Kind: n.Kind, Core: n.Core, FullName: n.FullName, Stopped: !l.running(n)}
		if n.Blackhole != nil {
			listed.Blackhole, listed.Does = true, n.Blackhole.Harm.String()
		}
		if last := len(all.Nodes) - 1; last >= 0 && all.Nodes[last].Name == listed.Name {
			d := &all.Nodes[last]
			d.Stopped, d.Blackhole, d.Does = d.Stopped || listed.Stopped, d.Blackhole || listed.Blackhole, cmp.Or(d.Does, listed.Does)
		} else {
			all.Nodes = append(all.Nodes, listed)
		}
	}
	for _, link := range p.Links {
		if !link.interior() {
			all.Wires = append(all.Wires, api.Wire{A: domainOf(link.Ends[0].Node), B: domainOf(link.Ends[1].Node), Kind: link.Kind.String(), Fault: link.Fault})
		}
	}
	return all, nil
}

// API returns the way to a node's daemon.
func (l Lab) API(name addressing.Domain) (http.Handler, error) {
	p, err := l.load()
	if err != nil {
		return nil, err
	}
	n, err := p.node(name)
	if err != nil {
		return nil, err
	}
	client := l.Client(n.Name)
	client.Hint = fmt.Sprintf(`start it with "sudo %s %s"`, l.Command("start"), n.Name)
	return client.Proxy(), nil
}
