// Package moduletest builds modules, and makes and checks interiors, for the tests and the bench.
package moduletest

import (
	"fmt"
	"os"
	"os/exec"
	"path"
	"path/filepath"
)

// The packages of the modules, from the top of the repository.
const (
	LowestDelay = "examples/lowest-delay"
	WidestPath  = "examples/widest-path"
	CostRisk    = "examples/cost-risk"
	DelayApplet = "examples/delay-applet"
	// Faulty goes wrong in the way that its parameter "fault" names.
	Faulty = "internal/interior/sandbox/testdata/faulty"
)

// Build returns a module from the folder that "make modules" has filled, or if that is empty, compiles it.
func Build(built, source string) ([]byte, error) {
	if built != "" {
		return os.ReadFile(filepath.Join(built, "modules", path.Base(source)+".wasm"))
	}
	folder, err := os.MkdirTemp("", "nira-module")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(folder)
	file := filepath.Join(folder, "module.wasm")
	build := exec.Command("go", "build", "-buildvcs=false", "-buildmode=c-shared", "-ldflags=-s", "-o", file, "github.com/nira/nira/"+source)
	build.Env = append(os.Environ(), "GOOS=wasip1", "GOARCH=wasm")
	if out, err := build.CombinedOutput(); err != nil {
		return nil, fmt.Errorf("building %s: %w: %s", source, err, out)
	}
	return os.ReadFile(file)
}
