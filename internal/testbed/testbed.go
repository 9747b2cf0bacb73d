// Package testbed is what the tests share.
package testbed

import (
	"math/rand/v2"
	"net/netip"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"
)

// Skip skips a test for what the machine lacks. In CI that is a failure.
func Skip(t testing.TB, why string) {
	t.Helper()
	if os.Getenv("CI") != "" {
		t.Fatalf("CI may not skip: %s", why)
	}
	t.Skip(why)
}

// Need skips a test unless some programs are installed.
func Need(t testing.TB, programs ...string) {
	t.Helper()
	for _, program := range programs {
		if _, err := exec.LookPath(program); err != nil && !exists("/usr/sbin/"+program) {
			Skip(t, program+` is not installed; "make test" installs it`)
		}
	}
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

// Eventually waits until check returns nil. Its limit only catches a hang, so it
// is far above any time that the bench measures. A long wait asks less often, and leaves the CPU to what it waits for.
func Eventually(t testing.TB, check func() error) {
	t.Helper()
	Within(t, 30*time.Second, check)
}

// Within is Eventually for what waits on a slow timer.
func Within(t testing.TB, limit time.Duration, check func() error) {
	t.Helper()
	for start := time.Now(); ; time.Sleep(20*time.Millisecond + min(time.Since(start)/4, 500*time.Millisecond)) {
		if err := check(); err == nil {
			return
		} else if time.Since(start) > limit {
			t.Fatal(err)
		}
	}
}

// Contains fails a test unless text has each of the parts.
func Contains(t testing.TB, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("no %q in:\n%s", part, text)
		}
	}
}

// Write makes a file.
func Write(t testing.TB, path, text string) {
	t.Helper()
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
}

// Loopback returns one of four million loopback addresses, and a port below
// those that the kernel hands out.
func Loopback() netip.AddrPort {
	return netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, byte(64 + rand.IntN(64)), byte(rand.IntN(256)), byte(1 + rand.IntN(254))}), 15353)
}
