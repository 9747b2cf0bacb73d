package api

import (
	"net/netip"
	"strings"
)

// ExplainUnverified takes the results of checking our own addresses and the name's, where those have been checked.
func (r Routes) ExplainUnverified(own, far map[netip.Addr]error) {
	for i, route := range r.Routes {
		if !route.Verified {
			r.Routes[i].Unverified = whyUnverified(route, own, far)
		}
	}
}

func whyUnverified(route Route, own, far map[netip.Addr]error) string {
	ours := own[route.Src]
	theirs, checked := far[route.Dst]
	if ours != nil && theirs != nil && ours.Error() == theirs.Error() {
		return ours.Error()
	}
	var reasons []string
	if ours != nil {
		reasons = append(reasons, "on our half, "+ours.Error())
	}
	if theirs != nil {
		reasons = append(reasons, "on the far half, "+theirs.Error())
	} else if !checked {
		reasons = append(reasons, "the far half is known only from DNS, which carries no proofs")
	}
	return strings.Join(reasons, "; ")
}
