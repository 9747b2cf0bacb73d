package xdp

import (
	"bytes"
	"os"
	"os/exec"
	"testing"

	"github.com/nira/nira/internal/testbed"
)

func TestTheObjectIsThatOfTheSource(t *testing.T) {
	testbed.Need(t, "clang-14", "llvm-strip-14")
	// Only BTF is of use, and DWARF would name the compiler's exact build.
	script := `clang-14 -target bpfel -mcpu=v3 -O2 -g -Wall -Werror -fdebug-compilation-dir=. -c forward.c -o - | llvm-strip-14 -g -R .llvm_addrsig -R .comment - -o -`
	compile := exec.Command("sh", "-c", script)
	compile.Stderr = os.Stderr
	fresh, err := compile.Output()
	if err == nil && os.Getenv("XDP_WRITE") != "" {
		err = os.WriteFile("forward.o", fresh, 0o644)
	} else if err == nil && !bytes.Equal(fresh, object) {
		t.Error(`forward.o is not what forward.c compiles to; run "make xdp"`)
	}
	if err != nil {
		t.Fatal(err)
	}
}
