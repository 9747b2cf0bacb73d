//go:build linux && portable

package main

import (
	"slices"
	"strings"
	"testing"

	"github.com/nira/nira/internal/testbed"
)

func elsewhere(args ...string) (string, error) {
	var out strings.Builder
	root := portableProgram("darwin")
	root.SetArgs(args)
	root.SetOut(&out)
	root.SetErr(&out)
	err := root.Execute()
	return out.String(), err
}

func TestOtherSystemsSayWhatNeedsLinux(t *testing.T) {
	for _, c := range program().Commands() {
		if slices.Contains([]string{"sim", "nrls", "status", "reload", "web", "init", "check", "keys", "audit", "manual", "help", "completion"}, c.Name()) {
			continue
		}
		if _, err := elsewhere(c.Name(), "--config", "file", "word"); err == nil {
			t.Errorf("%s succeeds", c.Name())
		} else {
			testbed.Contains(t, err.Error(), `"`+c.Name()+`" on darwin`, "needs Linux")
		}
	}
}

func TestOtherSystemsSimulate(t *testing.T) {
	out, err := elsewhere("sim", "--json", "--runs", "1", "../../examples/two-providers.yaml")
	if err != nil {
		t.Fatal(err)
	}
	testbed.Contains(t, out, `"domains"`)
}
