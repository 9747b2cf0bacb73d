package report

import (
	"fmt"
	"io"

	"github.com/nira/nira/internal/api"
)

// Anchors writes DS records as a master file has them.
func Anchors(w io.Writer, a api.Anchors) {
	for _, ds := range a.DS {
		fmt.Fprintln(w, ds.Record)
	}
}

// BINDAnchors writes them as BIND's configuration does.
func BINDAnchors(w io.Writer, a api.Anchors) {
	fmt.Fprintln(w, "trust-anchors {")
	for _, ds := range a.DS {
		fmt.Fprintf(w, "\t\"%s\" static-ds %d %d %d %q;\n", ds.Zone, ds.KeyTag, ds.Algorithm, ds.DigestType, ds.Digest)
	}
	fmt.Fprintln(w, "};")
}
