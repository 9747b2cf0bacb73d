package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/nira/nira/internal/lab/namespace"
	"github.com/nira/nira/internal/testbed"
)

// machine gives a script its own /etc, /run and /var/lib, and a systemctl that starts the unit's command.
const machine = `
PATH=%[1]s:$PATH
for folder in etc run var/lib; do mkdir -p %[2]s/$folder; mount --bind %[2]s/$folder /$folder; done
systemctl() {
	%[3]s >%[2]s/log 2>&1 &
	until nira status >/dev/null 2>&1; do kill -0 $!; sleep 0.1; done
}
THEIR_KEY=$(nira keys show %[4]s/etc/nira/border.pem 2>/dev/null || true)
`

func TestTheGuideTakesAnISPToItsFirstCustomer(t *testing.T) {
	reserve(t)
	testbed.Need(t, "curl", "unshare")
	names, folders := []string{"Acme", "Shop"}, []string{t.TempDir(), t.TempDir()}
	machines := []namespace.Namespace{scratchNamespace(t), scratchNamespace(t)}
	inNamespace(t, machines[0], "", "ip", "link", "add", "eth1", "type", "veth", "peer", "name", "eth1", "netns", string(machines[1]))
	unit, _ := os.ReadFile("../../deploy/nira@.service")
	daemon := strings.ReplaceAll(regexp.MustCompile(`ExecStart=\S*/(.*)`).FindStringSubmatch(string(unit))[1], "%i", "border")
	shell := func(i int, script string) string {
		t.Helper()
		prelude := fmt.Sprintf(machine, filepath.Dir(program), folders[i], daemon, folders[1-i])
		return inNamespace(t, machines[i], "", "timeout", "--foreground", "60", "unshare", "--mount", "sh", "-exc", prelude+script)
	}
	page, _ := os.ReadFile("../../docs/isp.md")
	var last string
	for _, block := range regexp.MustCompile("(?s)```sh\n# On (\\w+)\n(.*?)```").FindAllStringSubmatch(string(page), -1) {
		for i, name := range names {
			if block[1] == name || block[1] == "both" {
				last = shell(i, block[2])
			}
		}
	}
	testbed.Contains(t, last, "Shop,Acme,3fff:a:10::/44,")

	rules, _ := os.ReadFile("../../deploy/alerts.yaml")
	testbed.Contains(t, shell(0, "curl -fsS 'http://[::1]:9472/metrics'"), regexp.MustCompile(`nira_\w+`).FindAllString(string(rules), -1)...)
	testbed.Contains(t, shell(0, "curl -sS 'http://[::1]:9472/v1/status'"), "404")
}
