// Package system is what the name server and the simulator need of an operating
// system. Linux has a fast or an exact way for each, and other systems a plain one.
// The build tag "portable" chooses the plain ways on Linux too, so that tests can run them.
package system

import (
	"errors"
	"fmt"
	"os"
	"runtime"
)

// Explain adds the next step to a lack of rights.
func Explain(err error) error {
	if !errors.Is(err, os.ErrPermission) {
		return err
	} else if runtime.GOOS == "windows" {
		return fmt.Errorf("%w; run it as an administrator", err)
	}
	return fmt.Errorf("%w; this needs root, so run it with sudo", err)
}

// Process is the one at the other end of a Unix socket. Pid is 0 if it is unknown.
type Process struct {
	Pid      int32
	Uid, Gid uint32 //nolint:revive // as in the kernel's ucred
}
