package e2e

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/miekg/dns"
	"golang.org/x/sys/unix"

	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/testbed"
	"github.com/nira/nira/internal/testbed/stockdns"
)

const smallZone = "$TTL 300\n@ SOA ns hostmaster 1 3600 600 86400 60\n@ NS ns\nns AAAA ::1\n"

// nameServer is "nira nrls" on loopback, with flags alone.
type nameServer struct {
	t            *testing.T
	folder, data string
	address      netip.AddrPort
	key          keys.TSIG
	pid          int
	kill         func()
}

func startNameServer(t *testing.T, data string) *nameServer {
	s := &nameServer{t: t, folder: t.TempDir(), data: data, address: testbed.Loopback()}
	testbed.Write(t, s.path("nira.test.zone"), smallZone)
	s.start()
	t.Cleanup(func() { s.kill() })
	s.operate("enrol", alice, s.path("key")).succeeds(t)
	list, _ := keys.LoadTSIG(s.path("key"))
	s.key = list[0]
	return s
}

func (s *nameServer) path(file string) string { return filepath.Join(s.folder, file) }

func (s *nameServer) start(flags ...string) {
	var err error
	command := append([]string{program, "nrls", "--zone", s.path("nira.test.zone"), "--listen", s.address.String(), "--data", s.data}, flags...)
	if s.pid, s.kill, err = stockdns.Start(command, s.path("log")); err != nil {
		s.t.Fatal(err)
	}
	s.untilHas("ns.nira.test.")
}

func (s *nameServer) operate(args ...string) result {
	return nira(append(append([]string{"nrls"}, args...), "--data", s.data)...)
}

func (s *nameServer) has(name string) bool {
	reply, _, err := (&dns.Client{Net: "tcp"}).Exchange(new(dns.Msg).SetQuestion(name, dns.TypeAAAA), s.address.String())
	return err == nil && len(reply.Answer) > 0
}

func (s *nameServer) untilHas(name string) {
	testbed.Eventually(s.t, func() error {
		if log, _ := os.ReadFile(s.path("log")); !s.has(name) {
			return fmt.Errorf("no %s:\n%s", name, log)
		}
		return nil
	})
}

// add returns the response code, or -1.
func (s *nameServer) add(name string) int {
	m := new(dns.Msg).SetUpdate("nira.test.")
	record, _ := dns.NewRR(name + " 60 AAAA 3fff::1")
	m.Insert([]dns.RR{record})
	client := dns.Client{Net: "tcp", Timeout: 30 * time.Second, TsigSecret: map[string]string{s.key.Name: s.key.Secret}}
	if reply, _, _ := client.Exchange(m.SetTsig(s.key.Name, s.key.Algorithm, 300, 0), s.address.String()); reply != nil && reply.Response {
		return reply.Rcode
	}
	return -1
}

func TestNoAcknowledgedUpdateIsLostToSIGKILL(t *testing.T) {
	t.Parallel()
	s := startNameServer(t, filepath.Join(t.TempDir(), strings.Repeat("long", 30))) // past a socket's limit
	random := rand.New(rand.NewPCG(1, 2))
	var all []string
	for round := range 30 {
		var clients sync.WaitGroup
		acknowledged := make(chan string, 1<<16)
		for client := range 8 {
			clients.Go(func() {
				for i := 0; ; i++ {
					name := fmt.Sprintf("r%d-%d-%d.%s.", round, client, i, alice)
					if s.add(name) != dns.RcodeSuccess {
						return
					}
					acknowledged <- name
				}
			})
		}
		for range 1 + random.IntN(100) {
			all = append(all, <-acknowledged)
		}
		s.kill()
		clients.Wait()
		for len(acknowledged) > 0 {
			all = append(all, <-acknowledged)
		}
		s.start()
		exported := s.operate("export").succeeds(t)
		for _, name := range all {
			if !strings.Contains(exported, "\n"+name) {
				t.Fatalf("%s is lost after %d kills", name, round+1)
			}
		}
	}
}

func TestAFullDiskFailsUpdatesAndKeepsReads(t *testing.T) {
	t.Parallel()
	disk := t.TempDir()
	if err := unix.Mount("tmpfs", disk, "tmpfs", 0, "size=2m"); err != nil {
		testbed.Skip(t, "cannot mount a small disk: "+err.Error())
	}
	t.Cleanup(func() { _ = unix.Unmount(disk, unix.MNT_DETACH) })
	s, filler := startNameServer(t, disk), filepath.Join(disk, "filler")
	_ = os.WriteFile(filler, make([]byte, 4<<20), 0o600)
	var name string
	for i, code := 0, 0; code != dns.RcodeServerFailure; i++ {
		if name = fmt.Sprintf("n%d.%s.", i, alice); i > 2000 {
			t.Fatal("no update failed")
		}
		code = s.add(name)
	}
	s.operate("health").fails(t, "no space left")
	for range 2 {
		if s.has(name) || !s.has("ns.nira.test.") {
			t.Error("the failed update is served, or nothing is")
		}
		s.kill()
		s.start()
	}
	if _ = os.Remove(filler); s.add(name) != dns.RcodeSuccess || !s.operate("health").ok {
		t.Error("it did not recover")
	}
}

func TestAnOperatorsDay(t *testing.T) {
	t.Parallel()
	s := startNameServer(t, t.TempDir())
	testbed.Write(t, s.path("nira.test.zone"), smallZone+"www AAAA 3fff::80\n")
	_ = syscall.Kill(s.pid, syscall.SIGHUP)
	s.untilHas("www.nira.test.")
	s.add(alice + ".")
	s.operate("backup", s.path("backup")).succeeds(t)
	s.operate("backup", s.path("backup")).fails(t, "exists")
	s.operate("revoke", alice).succeeds(t)
	if s.add("x."+alice+".") != dns.RcodeNotAuth || s.has(alice+".") {
		t.Error("Alice outlived her revocation")
	}
	testbed.Contains(t, s.operate("restore", s.path("backup")).succeeds(t), "nira.test.")
	testbed.Contains(t, s.operate("export", "nira.test").succeeds(t), "alice.nira.test.\t60\tIN\tAAAA\t3fff::1")
	s.operate("enrol", "bob.example.org", s.path("bob")).fails(t, "no zone")
	if _, err := os.Stat(s.path("bob")); err == nil {
		t.Error("a key that was not enrolled is left behind")
	}
	metrics := run(exec.Command("curl", "-sS", "--unix-socket", filepath.Join(s.data, "nrls.sock"), "http://nira/metrics")).succeeds(t)
	testbed.Contains(t, metrics, `nira_nrls_replies_total{opcode="UPDATE",rcode="NOTAUTH"} 1`, `nira_nrls_zone_healthy{zone="nira.test."} 1`)
}

func TestTheWildcardAddressAnswersFromTheOneAsked(t *testing.T) {
	n := start(t, example)
	testbed.Write(t, n.Path("nrls1", "nira.test.zone"), smallZone)
	n.on("nrls1", "ip address add 3fff:1::99/128 dev eth0 nodad")
	for port, listen := range map[string]string{"5354": ":5354", "5344": "0.0.0.0:5344"} {
		n.background("nrls1", fmt.Sprintf("nira nrls --zone %s --listen %s --data %s", n.Path("nrls1", "nira.test.zone"), listen, t.TempDir()))
		for _, slow := range []string{"", "+subnet=0"} {
			n.until(listen+" answers", func() bool {
				return n.try("nrls1", "dig +short +tries=1 -b 127.0.0.1 @127.0.0.7 AAAA ns.nira.test -p "+port+" "+slow).out == "::1\n"
			})
		}
	}
	for _, address := range []string{"3fff:1::53", "3fff:1::99"} {
		testbed.Contains(t, n.on("bob", "dig +short +tries=1 SOA nira.test @"+address), "hostmaster")
	}
}

func TestThreeLevelsOfNames(t *testing.T) {
	text, _ := os.ReadFile("../../examples/hierarchy.yaml")
	n := start(t, string(text))
	const far = "alice.n3.r3.nira.test"
	testbed.Contains(t, n.on("bob", "dig @3fff:1::53 AAAA "+far), "nrls3.r3.nira.test.", `key65280="B2/R3"`)
	// With an empty cache, and R3 cut off from the Core, only the peering leads to its server.
	n.lab("cut R3 B1 --silent")
	n.lab("cut R3 B2")
	n.lab("kill bob")
	_ = os.Remove(n.Path("bob", "agent.db"))
	n.lab("start bob")
	n.until("Bob reaches Alice", func() bool { return n.try("bob", "ping -c1 -W1 "+far).ok })
	if routes := n.routes("bob", far); !routes[0].Active || routes[0].Path.Join(" ") != peering {
		t.Errorf("got %+v", routes)
	}
}

func TestAHostPublishesWhatIsDownAndExpiresWhenItVanishes(t *testing.T) {
	n := start(t, example)
	n.reconfigure("bob", func(text string) string {
		return strings.Replace(text, "nrls:\n", "nrls:\n  lease: 3s\n  publish_down: 1s\n", 1)
	})
	segments := func() string { return n.on("B1", "dig +short @3fff:1::53 SVCB _nira.bob.nira.test") }
	n.lab("cut R1 B1")
	n.until("one segment is down", func() bool { return strings.Count(segments(), "key65283") == 1 })
	if got := n.on("B1", "dig +short @3fff:1::53 AAAA bob.nira.test"); got != "3fff:1:2100::1:1\n" {
		t.Errorf("ordinary resolvers get %q", got)
	}
	n.lab("heal")
	n.until("it is up again", func() bool { return !strings.Contains(segments(), "key65283") })
	if strings.Contains(n.log("nrls1"), "lease ended") {
		t.Error("the lease was not renewed")
	}
	n.lab("kill bob")
	n.until("Bob expires", func() bool { return segments() == "" })
}

func TestAgentsWorkWithKnotAsTheirOnlyServer(t *testing.T) {
	n := echoing(t, example)
	testbed.Need(t, "knotd")
	n.lab("kill nrls1")
	n.lab("kill nrls2")
	hosts, _ := keys.LoadTSIG(n.Path("nrls1", "tsig.key"))
	command, err := stockdns.Server{Folder: t.TempDir(), Listen: netip.MustParseAddrPort("[3fff:1::53]:53"), Zone: "nira.test", File: n.Path("nrls1", "zone"), Keys: hosts}.Command("knotd")
	if err != nil {
		t.Fatal(err)
	}
	n.background("nrls1", strings.Join(command, " "))
	for _, host := range []string{"alice", "bob"} {
		n.lab("kill " + host)
		n.edit(host, withoutAnchor)
		_ = os.Remove(filepath.Join(filepath.Dir(n.Path("bob", "")), host, "agent.db"))
		n.lab("start " + host)
		n.until(host+" has published", func() bool { return n.status(host).Servers[0].Published })
	}
	n.untilRoutes(5, peering)
	n.on("bob", "ping -c1 "+alice)
}
