//go:build !linux

package desktop

import (
	"os/exec"
	"runtime"
)

const openerHint = "leave out --open"

func openerOf(url string) *exec.Cmd {
	if runtime.GOOS == "windows" {
		return exec.Command("rundll32", "url.dll,FileProtocolHandler", url)
	}
	return exec.Command("open", url)
}
