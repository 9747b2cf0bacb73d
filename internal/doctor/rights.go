package doctor

import (
	"context"
	"errors"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/keys"
)

func (e *exam) rights(context.Context) {
	var lacking []string
	var held [2]unix.CapUserData
	_ = unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &held[0]) // what is unknown is lacking
	routes := e.isHost() || e.has("border")
	for _, c := range []struct {
		name   string
		bit    int
		needed bool
	}{{"CAP_NET_ADMIN", unix.CAP_NET_ADMIN, routes}, {"CAP_NET_RAW", unix.CAP_NET_RAW, routes}, {"CAP_NET_BIND_SERVICE", unix.CAP_NET_BIND_SERVICE, true}} {
		if c.needed && held[0].Effective&(1<<c.bit) == 0 {
			lacking = append(lacking, c.name)
		}
	}
	if len(lacking) > 0 {
		state := Problem
		if len(e.running) > 0 { // it has what we lack
			state = Warning
		}
		e.note(state, "run nira as root, as by sudo or its units; a container must be given these too", "this process lacks %s", strings.Join(lacking, ", "))
	}
	for _, path := range e.secrets() {
		if keys.Exposed(path) {
			e.note(Problem, "run: sudo chmod 600 "+path, "every user can get at the key %s", path)
		}
	}
	for _, role := range config.Roles() {
		if daemon, configured := e.configured()[role]; configured && !e.isRunning(role) {
			if err := mayWrite(daemon.Data); err != nil {
				e.note(Problem, "run nira as root, or give data another folder", "nira %s cannot keep its data in %s: %v", role, daemon.Data, err)
			}
		}
	}
	e.otherwise(OK, "this process has the capabilities that are needed, and no key is open to all")
}

func (e *exam) secrets() (paths []string) {
	if e.agent != nil {
		paths = append(paths, e.agent.KeyFile, e.agent.NRLS.KeyFile)
	}
	if e.border != nil {
		paths = append(paths, e.border.KeyFile)
		if e.border.NRLS != nil {
			paths = append(paths, e.border.NRLS.KeyFile)
		}
		if e.border.Interior != nil {
			paths = append(paths, e.border.Interior.KeyFile)
		}
	}
	if e.server != nil {
		paths = append(paths, e.server.KeyFile, e.server.QUIC.KeyFile)
	}
	return paths
}

// mayWrite asks about a folder, or about the one in which it would be made.
func mayWrite(folder string) error {
	err := unix.Access(folder+"/", unix.W_OK)
	if above := filepath.Dir(folder); errors.Is(err, unix.ENOENT) && above != folder {
		return mayWrite(above)
	}
	return err
}
