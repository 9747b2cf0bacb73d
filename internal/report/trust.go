package report

import (
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/audit"
	"github.com/nira/nira/internal/trust"
)

// trustLines writes the head of a status, and returns its table of rejections.
func trustLines(w io.Writer, t *api.Trust) *table {
	if t == nil {
		return rejections("", nil)
	} else if len(t.Roots) > 0 {
		fmt.Fprintln(w, "Roots:", t.Roots.Join(", ")+when(t.Revoked > 0, fmt.Sprintf(" (%d revoked)", t.Revoked))+when(t.Serial != "", "; certified until "+t.Expires.Format(time.DateOnly)))
	}
	for _, warning := range t.Warnings {
		fmt.Fprintln(w, "Warning:", Plain(warning))
	}
	return rejections("Rejected statements", t.Rejected)
}

func rejections(title string, list []api.Rejection) *table {
	t := newTable(title, "FROM", "REASON", "COUNT", "THE LAST")
	for _, r := range list {
		t.add(r.From, r.Reason, r.Count, r.Last)
	}
	return t
}

// Certificate writes a domain's.
func Certificate(w io.Writer, c *trust.Certificate) {
	fmt.Fprintf(w, "%s has the key %s%s until %s, by the root %s (serial %s).\n",
		c.Name, c.Key, when(c.Prefix.IsValid(), " and the prefix "+c.Prefix.String()), c.Expires.Format(time.DateOnly), c.Root, c.Serial)
	if r := c.Rights; r != nil {
		may := notes(when(len(r.Neighbours) > 0, "the neighbours "+strings.Join(r.Neighbours, ", ")), when(r.LAN, "the LAN"), when(len(r.External) > 0, fmt.Sprint("routes within ", r.External)))
		fmt.Fprintf(w, "Its role in %s is %s%s.\n", r.Domain, r.Role, when(may != "", ", and it may advertise "+may))
	}
}

// Roots writes a file of roots.
func Roots(w io.Writer, roots []trust.Root) {
	t := newTable("", "ROOT", "MAY GIVE", "UNTIL", "REVOKED", "KEY")
	for _, r := range roots {
		t.add(r.Name, when(r.Prefix.IsValid(), r.Prefix.String()), r.Expires.Format(time.DateOnly), len(r.Revoked), r.Key)
	}
	t.write(w)
}

// Audit writes the verdict on some rings.
func Audit(w io.Writer, r audit.Report) {
	fmt.Fprintf(w, "%d of %d statements are genuine%s.\n", r.Genuine, r.Statements, when(r.Revoked > 0, fmt.Sprintf(", %d of them under certificates that are now revoked", r.Revoked)))
	for _, invalid := range r.Invalid {
		fmt.Fprintln(w, " ", Plain(invalid))
	}
	if len(r.Contradictions) == 0 && r.Genuine > 0 {
		fmt.Fprintf(w, "No two%s contradict each other.\n", when(r.Genuine < r.Statements, " of the genuine ones"))
	}
	for _, c := range r.Contradictions {
		fmt.Fprintf(w, "\n%s, certified by %s, signed both of these%s:\n", c.Domain, c.Root, when(c.Revoked, ", with a key that is revoked and may have been stolen"))
		for _, e := range c.Proof {
			fmt.Fprintf(w, "  %s (in %s)\n", e.Says, Plain(e.File))
		}
	}
}
