package e2e

import (
	"bufio"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/godbus/dbus/v5"

	"github.com/nira/nira/internal/stream"
	"github.com/nira/nira/internal/testbed"
)

// sessionBus starts one, whose notifications become a talker's lines.
func sessionBus(t *testing.T) (string, *talker) {
	testbed.Need(t, "dbus-daemon")
	daemon := exec.CommandContext(t.Context(), "dbus-daemon", "--session", "--nofork", "--print-address", "--address=unix:dir="+os.TempDir())
	out, _ := daemon.StdoutPipe()
	daemon.Cancel = func() error { return daemon.Process.Signal(syscall.SIGTERM) } // a shell's background jobs ignore SIGINT
	if err := daemon.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = daemon.Wait() })
	address, _ := bufio.NewReader(out).ReadString('\n')
	bus, err := dbus.Connect(strings.TrimSpace(address), dbus.WithContext(t.Context()))
	if err != nil {
		t.Fatal(err)
	}
	shown := &talker{t: t, lines: make(chan string, 1000)}
	notify := func(_ string, _ uint32, _, summary, body string, _ []string, _ map[string]dbus.Variant, _ int32) (uint32, *dbus.Error) {
		shown.lines <- summary + ". " + body
		return 1, nil
	}
	const name = "org.freedesktop.Notifications"
	if err := bus.ExportMethodTable(map[string]any{"Notify": notify}, "/org/freedesktop/Notifications", name); err != nil {
		t.Fatal(err)
	} else if _, err := bus.RequestName(name, 0); err != nil {
		t.Fatal(err)
	}
	return strings.TrimSpace(address), shown
}

func TestTheDesktopHearsOfFailures(t *testing.T) {
	n := echoing(t, example)
	n.try("bob", "env DBUS_SESSION_BUS_ADDRESS=unix:path=/none nira notify").fails(t, "no desktop session")
	address, shown := sessionBus(t)
	n.background("bob", "env DBUS_SESSION_BUS_ADDRESS="+address+" nira notify")
	n.flow(stream.UDP)
	// The first failure may come before it listens.
	shown.prints("A route to alice.nira.test has failed. Now by N1 &gt; R2", func() {
		n.lab("heal")
		n.on("bob", "nira use alice --via R1")
		n.untilRoutes(5, viaR1)
		n.lab("blackhole R1")
		n.untilCarriedBy("R2")
	})
	n.lab("blackhole R3")
	shown.prints("No route is left to alice.nira.test", func() {})
	n.lab("heal")
	shown.prints("alice.nira.test can be reached again", func() {})
}

func TestTheLauncherOpensThePageAndShowsNoToken(t *testing.T) {
	t.Parallel()
	testbed.Need(t, "desktop-file-validate", "curl")
	entries, _ := filepath.Glob("../../deploy/*.desktop")
	if complaints := run(exec.Command("desktop-file-validate", entries...)).succeeds(t); complaints != "" {
		t.Error(complaints)
	}
	entry, _ := os.ReadFile("../../deploy/nira.desktop")
	folder := t.TempDir()
	opened := filepath.Join(folder, "opened")
	if err := os.WriteFile(filepath.Join(folder, "xdg-open"), []byte("#!/bin/sh\n{ echo \"$1\"; curl -fsSL \"$1\"; } >"+opened), 0o700); err != nil {
		t.Fatal(err)
	}
	command := exec.Command(program, strings.Fields(regexp.MustCompile(`Exec=nira (.*)`).FindStringSubmatch(string(entry))[1])...)
	command.Env = []string{"PATH=" + folder + ":" + os.Getenv("PATH"), "NIRA_SOCKET=" + filepath.Join(folder, "none")}
	url, _ := serve(t, command)
	var text []byte
	internet{t: t}.until("the browser has the page", func() bool { text, _ = os.ReadFile(opened); return strings.Contains(string(text), "</html>") })
	if _, token, _ := strings.Cut(url, "="); strings.Contains(string(text), token) {
		t.Errorf("the token is on a command line:\n%s", text)
	}
}
