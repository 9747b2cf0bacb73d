package e2e

import (
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/lab/namespace"
	"github.com/nira/nira/internal/testbed"
	"github.com/nira/nira/internal/testbed/stockdns"
)

// This file builds today's Internet, of plain kernel routers that run no nira, and follows the manual's recipes on it.

// knotAddress serves the zone nira.test.
const knotAddress = "2001:db8:53::53"

// today has a backbone, which is one router, and on it Knot. IPv4 is forwarded too.
type today struct {
	t        *testing.T
	backbone *machine
	machines map[string]*machine
	folder   string
}

// machine is a network namespace, with an /etc/nira, /etc/resolv.conf, /run and /var/lib of its own.
type machine struct {
	namespace.Namespace
	t            *testing.T
	name, folder string
	variables    []string
}

// newToday gives each of some names a TSIG key, which is /etc/nira/tsig.key on the machine of that name.
func newToday(t *testing.T, names ...string) *today {
	reserve(t)
	testbed.Need(t, "curl", "unshare", "knotd", "socat")
	w := &today{t: t, machines: map[string]*machine{}, folder: t.TempDir()}
	w.backbone = w.router("backbone")
	knot := stockdns.Server{Folder: w.backbone.folder, Listen: netip.AddrPortFrom(netip.MustParseAddr(knotAddress), 53), Zone: "nira.test", File: w.backbone.path("zone")}
	for _, name := range names {
		path := w.machine(name).path("etc/nira/tsig.key")
		_, err := keys.CreateTSIG(path, name+".nira.test")
		key, loadErr := keys.LoadTSIG(path)
		if knot.Keys = append(knot.Keys, key...); err != nil || loadErr != nil {
			t.Fatal(err, loadErr)
		}
	}
	testbed.Write(t, knot.File, "$ORIGIN nira.test.\n$TTL 30\n@ SOA ns admin 1 60 60 3600 1\n@ NS ns\nns AAAA "+knotAddress+"\n")
	command, err := knot.Command("knotd")
	if err != nil {
		t.Fatal(err)
	}
	w.backbone.sh("ip address add " + knotAddress + " dev lo nodad")
	w.backbone.start("knot", strings.Join(command, " "))
	return w
}

// machine returns the one of a name, which it makes if need be.
func (w *today) machine(name string) *machine {
	if w.machines[name] != nil {
		return w.machines[name]
	}
	m := &machine{t: w.t, name: name, folder: filepath.Join(w.folder, name)}
	for _, folder := range []string{"etc/nira", "work", "run", "var/lib"} {
		if err := os.MkdirAll(m.path(folder), 0o755); err != nil {
			w.t.Fatal(err)
		}
	}
	testbed.Write(w.t, m.path("etc/resolv.conf"), "nameserver "+knotAddress+"\n")
	testbed.Write(w.t, m.path("etc/nsswitch.conf"), "passwd: files\ngroup: files\nhosts: files dns\n")
	m.Namespace, w.machines[name] = scratchNamespace(w.t), m
	w.t.Cleanup(func() {
		logs, _ := filepath.Glob(m.path("*.log"))
		for i := 0; w.t.Failed() && i < len(logs); i++ {
			text, _ := os.ReadFile(logs[i])
			w.t.Logf("%s, %s:\n%s", name, filepath.Base(logs[i]), text[max(0, len(text)-2500):])
		}
	})
	return m
}

func (w *today) router(name string) *machine {
	m := w.machine(name)
	m.sh("cd /proc/sys/net; echo 1 >ipv6/conf/all/forwarding; echo 1 >ipv4/ip_forward; echo 0 >ipv6/conf/default/accept_dad; echo 0 >ipv6/conf/all/accept_dad")
	return m
}

// provider adds the nth ISP, from 1 to 9. It has 2001:db8:N::/48 and 198.18.N.0/24, and drops any other IPv6 source. Its
// interface to the backbone is "wan", and the backbone's to it has its name.
func (w *today) provider(name string, n int) *machine {
	m := w.router(name)
	m.cable("wan", w.backbone, name)
	w.backbone.sh(fmt.Sprintf(`ip address add fe80::1/64 dev %[1]s nodad; ip address add 198.19.%[2]d.1/24 dev %[1]s
ip route add 2001:db8:%[2]d::/48 via fe80::2 dev %[1]s; ip route add 198.18.%[2]d.0/24 via 198.19.%[2]d.2`, name, n))
	m.sh(fmt.Sprintf(`ip address add fe80::2/64 dev wan nodad; ip address add 198.19.%[1]d.2/24 dev wan; ip address add 2001:db8:%[1]d:ffff::1 dev lo
ip route add default via fe80::1 dev wan; ip route add default via 198.19.%[1]d.1; ip route add unreachable 2001:db8:%[1]d::/48
nft 'table ip6 ingress { chain out { type filter hook forward priority 0; oifname "wan" ip6 saddr != 2001:db8:%[1]d::/48 drop; }; }'`, n))
	return m
}

func (m *machine) path(file string) string { return filepath.Join(m.folder, file) }

// cable joins two machines by a veth pair, and brings both ends up.
func (m *machine) cable(name string, far *machine, farName string) {
	m.sh(fmt.Sprintf("ip link add name %s up type veth peer name %s netns %s", name, farName, far.Namespace))
	far.sh("ip link set dev " + farName + " up")
}

// silence has a router forward nothing, or forward again.
func (m *machine) silence(on bool) {
	m.sh(map[bool]string{
		true:  "nft 'table inet silence { chain gate { type filter hook forward priority -1; policy drop; }; }'",
		false: "nft delete table inet silence",
	}[on])
}

// prelude has a systemctl that knows "enable --now" and "restart", and runs a daemon as its unit does.
const prelude = `PATH=%[1]s:$PATH:/usr/sbin
mount -t overlay overlay -o lowerdir=/etc,upperdir=%[2]s/etc,workdir=%[2]s/work /etc
for folder in run var/lib; do mount --bind %[2]s/$folder /$folder; done
systemctl() {
	for unit; do role=${unit#nira?}; done
	[ ! -f /run/$role.pid ] || { kill $(cat /run/$role.pid); while [ -S /run/nira/$role.sock ]; do sleep 0.05; done; }
	nira $role --config /etc/nira/$role.yaml >>%[2]s/$role.log 2>&1 &
	echo $! >/run/$role.pid
	until nira status --socket /run/nira/$role.sock >/dev/null 2>&1; do kill -0 $!; sleep 0.05; done
}
cd
`

// try runs a script, which ends at its first failure.
func (m *machine) try(script string) (got result) {
	m.t.Helper()
	if err := m.Run(func() error {
		shell := exec.Command("timeout", "--foreground", "60", "unshare", "--mount", "sh", "-ec", fmt.Sprintf(prelude, filepath.Dir(program), m.folder)+script)
		shell.Env = slices.Concat(os.Environ(), m.variables, []string{"HOME=" + m.folder})
		got = run(shell)
		return nil
	}); err != nil {
		m.t.Fatal(err)
	}
	return got
}

func (m *machine) sh(script string) string {
	m.t.Helper()
	got := m.try(script)
	if !got.ok {
		m.t.Fatalf("on %s:\n%s\nfailed:\n%s%s", m.name, script, got.out, got.err)
	}
	return got.out
}

// start runs a command until the test ends, with its output in NAME.log.
func (m *machine) start(name, command string) {
	m.t.Helper()
	m.sh(fmt.Sprintf("%s >>%s.log 2>&1 &", command, m.path(name)))
}

// until waits for a script to succeed, and returns its output.
func (m *machine) until(script string) (out string) {
	m.t.Helper()
	testbed.Eventually(m.t, func() error {
		got := m.try(script)
		if out = got.out; !got.ok {
			return fmt.Errorf("on %s:\n%s\nnever succeeded:\n%s%s", m.name, script, got.out, got.err)
		}
		return nil
	})
	return out
}

// follow runs the blocks of shell under a heading of a page. Each starts with "# On NAME", or "# On NAME and NAME".
// $PRINTED is the last line that the block before it has printed. It returns the last block's output.
func (w *today) follow(page, heading string) (out string) {
	w.t.Helper()
	text, _ := os.ReadFile("../../docs/" + page)
	_, section, _ := strings.Cut(string(text), "\n## "+heading+"\n")
	section, _, _ = strings.Cut(section, "\n## ")
	blocks := regexp.MustCompile("(?s)```sh\n# On ([\\w ]+)\n(.*?)```").FindAllStringSubmatch(section, -1)
	if len(blocks) == 0 {
		w.t.Fatalf("%s has no recipe under %q", page, heading)
	}
	for _, block := range blocks {
		lines := strings.Split(strings.TrimSpace(out), "\n")
		for name := range strings.SplitSeq(block[1], " and ") {
			testbed.Write(w.t, w.machine(name).path("printed"), lines[len(lines)-1])
			out = w.machine(name).sh("PRINTED=$(cat printed)\n" + block[2])
		}
	}
	return out
}
