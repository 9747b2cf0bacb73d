package manual

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"testing"
)

func TestTheInstalledManualHasItsPictures(t *testing.T) {
	root := t.TempDir()
	// It stands in for the program, of which only man pages are asked.
	program := filepath.Join(root, "nira")
	if err := os.WriteFile(program, []byte("#!/bin/sh\n[ \"$1\" != manual ] || touch \"$2/nira.1\" \"$2/nira-lab.1\"\n"), 0o755); err != nil {
		t.Fatal(err)
	} else if out, err := exec.Command("../../deploy/stage", program, root, "/usr").CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	installed := filepath.Join(root, "usr/share/doc/nira")
	pages, _ := filepath.Glob(installed + "/docs/*.md")
	checked := 0
	for _, page := range append(pages, installed+"/README.md") {
		for _, picture := range regexp.MustCompile(`[("]([\w/-]+\.(?:svg|png))[)"]`).FindAllStringSubmatch(prose(t, page), -1) {
			checked++
			if _, err := os.Stat(filepath.Join(filepath.Dir(page), picture[1])); err != nil {
				t.Error(err)
			}
		}
	}
	if checked < 2 {
		t.Errorf("only %d pictures were found", checked)
	}
}
