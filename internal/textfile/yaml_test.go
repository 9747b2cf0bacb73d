package textfile

import (
	"fmt"
	"strings"
	"testing"
)

func TestYAMLAsPeoplePasteIt(t *testing.T) {
	for text, want := range map[string]string{
		"nrls:\u00a0\n\u00a0\u00a0file:\u00a0a\u00a0# b\n": `read "a"`,
		"nrls: {file: \"“a”\"}\n":                          `read "“a”"`,
		"nrls:\n  file: “a”\n":                             "f, line 2: file starts with a curly quote",
		"```yaml\nnrls: {file: a}\n```\n":                  "f, line 1: this is a fence from Markdown",
	} {
		var file struct {
			NRLS struct {
				File string `yaml:"file"`
			} `yaml:"nrls"`
		}
		doc, err := Parse("f", []byte(text))
		if err == nil {
			err = doc.Decode(&file)
		}
		got := fmt.Sprintf("read %q", file.NRLS.File)
		if err != nil {
			got = err.Error()
		}
		if !strings.HasPrefix(got, want) {
			t.Errorf("%q: got %s, want %s", text, got, want)
		}
	}
}
