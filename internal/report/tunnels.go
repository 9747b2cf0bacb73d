package report

import (
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/nira/nira/internal/api"
)

// Tunnels writes a node's.
func Tunnels(w io.Writer, all api.Tunnels) {
	if len(all.Tunnels) == 0 {
		fmt.Fprintln(w, `There are no tunnels. "nira tunnel invite" on a border starts one.`)
	}
	t := newTable("", "NAME", "IS OUR", "STATE", "INTERFACE", "REMOTE", "")
	for _, tunnel := range all.Tunnels {
		t.add(tunnel.Name, tunnel.Relationship, tunnel.State, tunnel.Interface, tunnel.Remote,
			notes(when(tunnel.RTT > 0, milliseconds(tunnel.RTT)), protection(tunnel), when(!tunnel.Expires.IsZero(), "until "+moment(tunnel.Expires)), tunnel.Reason))
	}
	t.write(w)
}

func protection(t api.Tunnel) string {
	if p := t.Protection; p != nil && t.State == "up" {
		return fmt.Sprintf("protected (loss %.0f%% of %d%% allowed, bundles %d, dropped %d)", p.Loss, t.LossLimit, p.Bundles, p.Dropped)
	}
	return when(t.LossLimit > 0, "protected")
}

// Invited writes an invitation alone, so that a script can take it, and tells people the rest.
func Invited(w, remarks io.Writer, i api.Invited) {
	var addresses []string
	for _, a := range i.Addresses {
		addresses = append(addresses, string(a))
	}
	fmt.Fprintf(remarks, "This lets %s join as a %s at %s, once, until %s. Keep it secret.\nThere, run \"nira tunnel accept\" with:\n",
		i.Name, i.Relationship, strings.Join(addresses, " or "), moment(i.Expires))
	fmt.Fprintln(w, i.Invitation)
}

func moment(t time.Time) string { return t.Local().Format(time.DateTime + " MST") }
