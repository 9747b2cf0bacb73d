package report

import (
	"fmt"
	"io"

	"github.com/nira/nira/internal/api"
)

func keyTrust(w io.Writer, trust string) {
	switch trust {
	case api.KeyValidated:
		fmt.Fprintln(w, "Key: validated by DNSSEC.")
	case api.KeyRemembered:
		fmt.Fprintln(w, "Key: remembered, and not validated by DNSSEC.")
	}
}

// Accepted writes which key is now believed.
func Accepted(w io.Writer, a api.Accepted) {
	switch {
	case a.Key.IsZero():
		fmt.Fprintf(w, "%s has no key, so it is reached with no agent%s.\n", a.Name, when(!a.Previous.IsZero(), "; forgot "+a.Previous.String()))
	case a.Key == a.Previous:
		fmt.Fprintf(w, "%s still has the key %s.\n", a.Name, a.Key)
	default:
		fmt.Fprintf(w, "Accepted the key %s for %s%s.\n", a.Key, a.Name, when(!a.Previous.IsZero(), ", in place of "+a.Previous.String()))
	}
}
