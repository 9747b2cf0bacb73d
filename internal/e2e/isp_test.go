package e2e

import (
	"os"
	"regexp"
	"testing"

	"github.com/nira/nira/internal/testbed"
)

func TestTheGuideTakesAnISPToItsFirstCustomer(t *testing.T) {
	w := newToday(t)
	acme, shop := w.machine("Acme"), w.machine("Shop")
	acme.sh("ip link add eth1 type veth peer name eth1 netns " + string(shop.Namespace))
	w.follow("isp.md", "1. Keys")
	acme.variables, shop.variables = []string{"THEIR_KEY=" + shop.key()}, []string{"THEIR_KEY=" + acme.key()}
	for _, step := range []string{"2. The link", "3. The ISP's border", "4. The customer"} {
		w.follow("isp.md", step)
	}
	testbed.Contains(t, w.follow("isp.md", "5. The bill"), "Shop,Acme,3fff:a:10::/44,")

	rules, _ := os.ReadFile("../../deploy/alerts.yaml")
	testbed.Contains(t, acme.sh("curl -fsS 'http://[::1]:9472/metrics'"), regexp.MustCompile(`nira_\w+`).FindAllString(string(rules), -1)...)
	testbed.Contains(t, acme.sh("curl -sS 'http://[::1]:9472/v1/status'"), "404")
}

func (m *machine) key() string { return m.sh("printf %s $(nira keys show /etc/nira/border.pem)") }
