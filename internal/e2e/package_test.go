package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/nira/nira/internal/interior/sandbox/moduletest"
	"github.com/nira/nira/internal/testbed"
)

// container is a machine that boots systemd, on a throwaway copy of this one's files.
type container struct {
	*machine
	pid string
}

func boot(m *machine) container {
	script, _ := filepath.Abs("testdata/boot")
	m.start("boot", "sh "+script+" "+m.folder)
	c := container{m, strings.TrimSpace(m.until("cat pid || { cat boot.log; exit 1; }"))}
	m.t.Cleanup(func() {
		if m.t.Failed() {
			m.t.Log(c.try("journalctl --no-pager -n 40 -u nira-*").out)
		}
		m.sh("kill -9 " + c.pid)
		m.until("test -e ended")
	})
	m.until(c.inside("systemctl is-active basic.target"))
	return c
}

func (c container) inside(script string) string {
	return fmt.Sprintf("nsenter --target %s --all env -i PATH=/usr/sbin:/usr/bin:/sbin:/bin sh -ec '%s'", c.pid, strings.ReplaceAll(script, "'", `'\''`))
}

func (c container) try(script string) result { return c.machine.try(c.inside(script)) }

func (c container) sh(script string) string {
	c.t.Helper()
	return c.machine.sh(c.inside(script))
}

func TestThePackageRunsUnderSystemdAndLeavesNothing(t *testing.T) {
	w := newToday(t)
	testbed.Need(t, "dpkg-deb", "systemd-analyze", "man", "nsenter")
	m := w.machine("server")
	m.sh("echo 0 >/proc/sys/net/ipv6/conf/default/accept_dad")
	m.cable("eth0", w.backbone, "server")
	m.sh("ip address add 2001:db8:1::2/64 dev eth0; ip route add default via fe80::1 dev eth0")
	build := exec.Command("../../deploy/debian/build", program, runtime.GOARCH, m.path("shared"))
	build.Env = append(os.Environ(), "COMPRESSION=none")
	run(build).succeeds(t)
	c := boot(m)
	before := c.sh(kernelListing)

	c.sh("dpkg --force-architecture --install /mnt/nira_*.deb")
	if complaints := c.sh(`cd /lib/systemd/system; systemd-analyze verify nira-agent.service nira-border.service nira-nrls.service 2>&1
for page in /usr/share/man/man1/nira*; do groff -man -ww -z -Tutf8 <<END 2>&1
$(zcat $page)
END
done`); complaints != "" {
		t.Error(complaints)
	}
	testbed.Contains(t, c.sh("man nira-nrls-enrol; man nira-init"), "nira nrls enrol [OPTIONS] NAME [FILE]", "--dir DIR")
	testbed.Contains(t, c.sh("bash -c '. /usr/share/bash-completion/completions/nira; complete -p nira'; nira __complete init b"), "__start_nira", "border")
	testbed.Contains(t, c.sh("nira demo"), "Recovery time")

	c.follow("install.md", "Set a node up")
	c.sh(`nira init border --name Acme; sed -i 's/^#core/core/' /etc/nira/border.yaml; systemctl enable --now nira-border
systemctl reload nira-border nira-nrls`)
	m.until(c.inside("getent ahostsv6 server.nira.test; nira doctor | grep \"has the agent's records\"; nira doctor; ip address | grep 3fff:a::1"))
	// Such a group as systemd gives each user.
	testbed.Contains(t, c.sh(`cd /sys/fs/cgroup; mkdir user; chown -R nobody user; echo $$ >user/cgroup.procs
setpriv --reuid nobody nira run --avoid Acme -- cat /proc/self/cgroup`), "/user/nira-run-")

	c.sh(`ip link add eth1 up type veth peer name far; ip link set far up
printf 'forwarding: xdp\nneighbours: [{name: Shop, relationship: customer, interface: eth1, address: "fe80::2", key: %s}]\n' $(nira keys show /etc/nira/agent.pem) >>/etc/nira/border.yaml
systemctl restart nira-border`)
	m.until(c.inside("nira status --socket /run/nira/border.sock | grep CAP_BPF"))
	c.sh("install -D -t /etc/systemd/system/nira-border.service.d /usr/share/nira/xdp.conf")

	// An upgrade restarts what is running.
	const pids = "systemctl show --value -p MainPID nira-agent nira-border nira-nrls"
	old := strings.Fields(c.sh(pids))
	c.sh("dpkg --force-architecture --install /mnt/nira_*.deb")
	for i, pid := range strings.Fields(c.sh(pids)) {
		if pid == "0" || pid == old[i] {
			t.Errorf("a daemon that had the PID %s has %s", old[i], pid)
		}
	}
	m.until(c.inside("grep -l '^prog_type' /proc/$(systemctl show --value -p MainPID nira-border)/fdinfo/*"))

	c.runModules()

	c.sh("ip link delete eth1; nira lab up; dpkg --remove nira")
	c.sh("grep -x 1 /proc/sys/net/ipv6/conf/all/forwarding; echo 0 >/proc/sys/net/ipv6/conf/all/forwarding") // which is meant to stay
	if after := c.sh(kernelListing); after != before {
		t.Errorf("before:\n%s\nafter:\n%s", before, after)
	}
	c.sh("ls /etc/nira/agent.pem /var/lib/nira/border.db; test ! -e /run/nira; test ! -e /run/nira-lab; ! grep -x nira /proc/[0-9]*/comm")
	c.sh("dpkg --purge nira; test ! -e /etc/nira; test ! -e /var/lib/nira; ! ls /etc/systemd/system/*.wants/nira*")
}

// runModules has the border run a module, which it can compile only with modules.conf.
func (c container) runModules() {
	wasm, err := moduletest.Build(os.Getenv("NIRA_BUILT"), moduletest.LowestDelay)
	if err != nil {
		c.t.Fatal(err)
	}
	testbed.Write(c.t, c.path("shared/delay.wasm"), string(wasm))
	const compiled = "grep -Ec 'r.xp 0+ 00:00 0 *$' /proc/$(systemctl show --value -p MainPID nira-border)/maps"
	c.sh(`cd /etc/nira; nira keys create root.key --root Inside
nira keys issue a "$(nira keys create a.key)" --interior Acme --neighbours Shop --lan
for role in operator software-master; do nira keys issue $role "$(nira keys create $role.key)" --interior Acme --role $role; done
echo 'interior: {router: a, key_file: a.key, certificate: a.crt, authorities: [{file: roots.pem}]}' >>border.yaml
systemctl restart nira-border
cp /mnt/delay.wasm .; nira interior sign delay.wasm --key software-master.key
echo '{program: p, instances: {all: {classes: {x: {module: delay.module}}}}}' >p.yaml
for step in "load p.yaml" advertise run; do nira interior $step --socket /run/nira/border.sock; done
! ` + compiled)
	c.sh("cp /usr/share/nira/modules.conf /etc/systemd/system/nira-border.service.d; systemctl daemon-reload; systemctl restart nira-border")
	c.until(c.inside(compiled))
}

// follow runs the first block of shell under a heading of a page.
func (c container) follow(page, heading string) {
	text, _ := os.ReadFile("../../docs/" + page)
	_, section, _ := strings.Cut(string(text), "\n## "+heading+"\n")
	_, block, _ := strings.Cut(section, "```sh\n")
	script, _, found := strings.Cut(block, "```")
	if !found {
		c.t.Fatalf("%s has no recipe under %q", page, heading)
	}
	c.sh(script)
}

func TestGoInstallGivesACompleteProgram(t *testing.T) {
	reserve(t)
	installed := filepath.Join(os.Getenv("NIRA_BUILT"), "installed/nira")
	if _, err := os.Stat(installed); err != nil {
		testbed.Skip(t, `nothing is installed from git; "make test" does that`)
	}
	elsewhere := t.TempDir()
	run(exec.Command("install", installed, elsewhere)).succeeds(t)
	// The checkout is out of its sight.
	checkout, _ := filepath.Abs("../..")
	demo := exec.Command("unshare", "--mount", "sh", "-ec", `mount -t tmpfs none "$0"; ./nira init nrls --dir .; ./nira demo`, checkout)
	demo.Dir = elsewhere
	testbed.Contains(t, run(demo).succeeds(t), "Recovery time")
}
