package anchor

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nira/nira/internal/testbed"
)

// The first example of RFC 8080.
const (
	key    = "example.com. 3600 IN DNSKEY 257 3 15 (\n l02Woi0iS8Aa25FQkUd9RMzZHJpBoRQwAQEX1SxZJA4= ) ; a comment\n"
	digest = "3aa5ab37efce57f737fc1627013fee07bdf241bd10f3b1964ab55c78e79a304b"
	ds     = "example.com. DS 3613 15 2 " + digest + "\n"
)

func TestRead(t *testing.T) {
	path, want := filepath.Join(t.TempDir(), "anchor"), "[example.com. 3613 15 2 "+digest+"]"
	for _, c := range [][2]string{
		{ds, want},
		{key, want},
		{"\uFEFF; ours\r\n\r\nEXAMPLE.com IN ds 3613 15 2 " + strings.ToUpper(digest[:56]+" "+digest[56:]), want},
		{ds + "example.com. DS 3613 15 1 " + digest[:40] + "\nexample.com. DS 1 16 2 " + digest, want},
		{ds + strings.Replace(key, "257", "385", 1), want},
		{"; nothing\n", "line 1: there is no anchor"},
		{ds + ds[:len(ds)-3], "line 2: \"3aa5"},
		{ds + "example.org. DS 1 16 2 " + digest + "\n" + ds, "line 2: algorithm 16 with digest type 2 is not supported"},
		{"\n" + strings.Replace(key, "l02W", "", 1), "this is not a zone's key"},
		{"\nexample.com. AAAA ::1\n", "line 2: a record of type AAAA is no anchor"},
		{"3613 15 2 " + digest, "line 1"},
		{" DS 3613 15 2 " + digest, "line 1"},
		{"$INCLUDE other\n", "line 1"},
		{strings.Repeat(ds, 65), "line 65: there are more than 64 anchors"},
	} {
		testbed.Write(t, path, c[0])
		anchors, err := Read(path)
		var got []string
		for _, a := range anchors {
			got = append(got, fmt.Sprint(a.Hdr.Name, " ", a.KeyTag, " ", a.Algorithm, " ", a.DigestType, " ", strings.ToLower(a.Digest)))
		}
		testbed.Contains(t, fmt.Sprint(got, err), c[1])
	}
}
