package desktop

import (
	"os/exec"
	"syscall"
)

const openerHint = "install xdg-utils, or leave out --open"

func openerOf(url string) *exec.Cmd {
	opener := exec.Command("xdg-open", url)
	opener.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	return opener
}
