package graph

import (
	"bytes"
	"compress/gzip"
	"encoding/base64"
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/nira/nira/internal/testbed"
)

const sample = "# input clique: 1\n# inferred clique: 10 9 404\n9|10|0\n9|3|-1\n10|3|-1\n9|4|-1\n10|5|-1\n3|4|0\n3|10|-1\n"

func describe(t *testing.T, text string, core Core) string {
	path := filepath.Join(t.TempDir(), "file")
	testbed.Write(t, path, text)
	file, err := Read(path)
	if err != nil {
		return err.Error()
	}
	g, err := file.Graph(core, nil)
	if err != nil {
		return err.Error()
	}
	var parts []string
	for _, d := range g.Domains {
		parts = append(parts, fmt.Sprint(d.Name, d.Core(), d.Providers, d.Peers))
	}
	return strings.Join(parts, "; ")
}

func TestEveryFormReadsAlike(t *testing.T) {
	plain := strings.TrimSuffix(sample, "3|10|-1\n")
	var packed bytes.Buffer
	writer := gzip.NewWriter(&packed)
	_, _ = writer.Write([]byte(plain))
	_ = writer.Close()
	bzipped, _ := base64.StdEncoding.DecodeString("QlpoOTFBWSZTWVCul2wAAAVZgAAQSAJuMA8lMgQgAEDRqaI9QA21Qo0ZA0aZGkXaX2txphMMNIEwIDuxI6Lpe1es0MarNIlU9j+LuSKcKEgoV0u2AA==") // Go cannot write it
	wide, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(plain)
	for name, text := range map[string]string{
		"plain": plain, "gzip": packed.String(), "UTF-16": wide,
		"bzip2":    string(bzipped),
		"serial-2": strings.ReplaceAll(plain, "-1\n", "-1|bgp\n"),
		"CRLF":     "\uFEFF" + strings.TrimSpace(strings.ReplaceAll(plain, "\n", "\r\n\r\n")),
		"comments": strings.ReplaceAll(plain, "0\n", "0 # a: b|c\n  # old clique: 3\n"),
		"repeats":  "4|3|0\n10|5|-1\n" + plain,
		"topology": "# a|b\ndomains:\n  3: {providers: [9, 10], peers: [4]}\n  4: {providers: [9]}\n  5: {providers: [10]}\n  9: {core: true}\n  10: {core: true}\n",
	} {
		if got := describe(t, text, 0); got != "9true [] []; 10true [] []; 3false [{0 1} {1 1}] [3]; 4false [{0 2}] [2]; 5false [{1 2}] []" {
			t.Errorf("%s: got %s", name, got)
		}
	}
}

func TestTheCoreIgnoresItsProvidersAndPeers(t *testing.T) {
	// 9 and 10 have two customers each, and 9 is the lower number.
	const text = "10|9|-1\n10|2|-1\n9|1|-1\n9|2|-1\n1|10|-1\n9|7|0\n"
	if got := describe(t, text, 1); got != "9true [] []; 1false [{0 1}] []; 10false [{1 1}] []; 2false [{0 2} {2 1}] []; 7false [] []" {
		t.Errorf("got %s", got)
	}
}

func TestBadInput(t *testing.T) {
	var deep strings.Builder
	for as := 1; as < 300; as++ {
		fmt.Fprintf(&deep, "%d|%d|-1\n", as, as+1)
	}
	const start = "# clique: 1\n1|2|-1\n"
	for text, want := range map[string]string{
		start + "2 3 -1":                  `line 3: "2 3 -1" is no link`,
		start + "2|3|-1|bgp|x":            "line 3",
		start + "2|AS3|-1":                `line 3: "AS3" is not an AS number`,
		start + "2|4294967296|0":          "line 3",
		start + "\n2|3|1":                 `line 4: the relationship "1" is unknown`,
		start + "# input clique: 1 x":     "line 3: the clique",
		start + "2|2|0":                   "line 3: 2 has a link to itself",
		start + "2|1|0":                   "line 3: 2 and 1 have another relationship on line 2",
		sample:                            "line 9: a provider cycle: 3 and 10",
		start + "2|3|-1\n3|4|-1\n4|2|-1":  "a provider cycle: 2 buys from 4 buys from 3 buys from 2",
		start + deep.String():             "257 is below a chain of 256 providers",
		"1|2|-1":                          "--core top:N",
		"# nothing":                       "has no links",
		"\x1f\x8b\x08cut short":           "check that the file is whole",
		"domains:\n  A: {providers: [B]}": "line",
	} {
		testbed.Contains(t, describe(t, text, 0), want)
	}
	testbed.Contains(t, describe(t, start, 3), "has only 2 domains")
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(sample))
	f.Add([]byte("# clique: 1\n1|2|-1\n2|3|-1\n3|4|0"))
	f.Fuzz(func(t *testing.T, data []byte) {
		file, err := Parse("fuzz", data)
		if err != nil {
			return
		}
		g, err := file.Graph(1, nil)
		for i := 0; err == nil && i < len(g.Domains); i++ {
			for _, c := range g.Domains[i].Providers {
				if c.Provider >= i {
					t.Fatal("a domain comes before its provider")
				}
			}
		}
	})
}
