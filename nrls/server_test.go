package nrls

import (
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/testbed"
	"github.com/nira/nira/internal/testbed/stockdns"
)

const zoneText = "$TTL 300\n@ SOA ns hostmaster 1 3600 600 86400 60\n@ NS ns\nns AAAA ::1\n"

// testServer is nira's, or one of Debian's. Each has a loopback address of its own,
// so that its port is free for both protocols.
type testServer struct {
	*api.Client
	t       *testing.T
	folder  string
	address netip.AddrPort
	key     Key // Alice's
	stop    func()
}

// newServer has Alice's key in "keys", after one for transfers and one for the whole zone.
func newServer(t *testing.T) *testServer {
	s := &testServer{t: t, folder: t.TempDir(), address: testbed.Loopback(), stop: func() {}}
	s.Client, s.key = api.NewClient(s.path("sock")), Key{"alice.nira.test.", dns.HmacSHA256, "YWxpY2UncyBzZWNyZXQga2V5"}
	all := ""
	for _, name := range []string{"transfer", "nira.test", "Alice.nira.test"} {
		text := fmt.Sprintf("key %q { algorithm hmac-sha256; secret %q; };\n", name, s.key.Secret)
		testbed.Write(t, s.path(strings.Split(strings.ToLower(name), ".")[0]+".key"), text)
		all += text
	}
	testbed.Write(t, s.path("keys"), all)
	testbed.Write(t, s.path("zone"), zoneText)
	t.Cleanup(func() {
		if s.stop(); t.Failed() {
			t.Logf("%s:\n%.1000s", s.address, s.log())
		}
	})
	return s
}

func startServer(t *testing.T) *testServer {
	return newServer(t).serve("{name: nira.test, file: zone}")
}

func (s *testServer) configure(zones string) {
	testbed.Write(s.t, s.path("config"), fmt.Sprintf("listen: [%q]\ndata: .\nsocket: sock\nkey_file: keys\nquic: {listen: [\"%s:15853\"]}\nzones: [%s]\n", s.address, s.address.Addr(), zones))
}

func (s *testServer) serve(zones string) *testServer {
	s.configure(zones)
	s.start()
	return s
}

func (s *testServer) path(file string) string { return filepath.Join(s.folder, file) }

func (s *testServer) log() string {
	text, _ := os.ReadFile(s.path("log"))
	return string(text)
}

func (s *testServer) start() {
	ctx, cancel := context.WithCancel(context.Background())
	log, _ := os.Create(s.path("log"))
	done := make(chan struct{})
	go func() {
		defer close(done)
		defer log.Close()
		if err := Run(ctx, s.path("config"), slog.New(slog.NewTextHandler(log, nil))); err != nil {
			s.t.Error(err)
		}
	}()
	s.stop = func() { cancel(); <-done }
	testbed.Eventually(s.t, func() error {
		if s.t.Failed() {
			s.t.FailNow()
		}
		_, err := s.Status(ctx)
		return err
	})
}

// stock runs one of Debian's servers, and waits until it has the zone.
func (s *testServer) stock(program string, config stockdns.Server) *testServer {
	testbed.Need(s.t, program)
	config.Folder, config.Listen = s.folder, s.address
	config.Keys, _ = keys.LoadTSIG(s.path("keys"))
	command, err := config.Command(program)
	if err == nil {
		_, s.stop, err = stockdns.Start(command, s.path("log"))
	}
	if err != nil {
		s.t.Fatal(err)
	}
	s.until(config.Zone+" SOA", "SOA")
	return s
}

func (s *testServer) publish(h Host) error {
	return new(Client).Publish(s.t.Context(), s.address, "nira.test", s.key, h)
}

func (s *testServer) dig(args string) string {
	testbed.Need(s.t, "dig")
	out, _ := exec.Command("dig", append([]string{"@" + s.address.Addr().String(), "-p", fmt.Sprint(s.address.Port())}, strings.Fields(args)...)...).CombinedOutput()
	return string(out)
}

// ask takes "NAME TYPE", and returns the response code and the answer on one line.
func (s *testServer) ask(question string) string {
	name, kind, _ := strings.Cut(question, " ")
	const patience = 5 * time.Second // less than the server's own, for a slow client
	reply, _, err := (&dns.Client{Net: "tcp", Timeout: patience}).Exchange(new(dns.Msg).SetQuestion(dns.Fqdn(name), dns.StringToType[kind]), s.address.String())
	if err != nil {
		return err.Error()
	}
	return strings.Join(strings.Fields(fmt.Sprint(dns.RcodeToString[reply.Rcode], " ", reply.Answer)), " ")
}

func (s *testServer) until(question, part string) {
	s.t.Helper()
	testbed.Eventually(s.t, func() error {
		if got := s.ask(question); !strings.Contains(got, part) {
			return fmt.Errorf("%s says of %s: %s; want %q", s.address, question, got, part)
		}
		return nil
	})
}

func (s *testServer) expect(question, want string) {
	s.t.Helper()
	if got := s.ask(question); got != want {
		s.t.Errorf("%s:\n got %s\nwant %s", question, got, want)
	}
}

func (s *testServer) nsupdate(keyFile, script string) string {
	testbed.Need(s.t, "nsupdate")
	command := exec.Command("nsupdate")
	if keyFile != "" {
		command.Args = append(command.Args, "-k", s.path(keyFile))
	}
	command.Stdin = strings.NewReader(fmt.Sprintf("server %s %d\nzone nira.test\n%s\nsend\n", s.address.Addr(), s.address.Port(), script))
	out, _ := command.CombinedOutput()
	return string(out)
}

// update makes changes with the zone's key, and they must succeed.
func (s *testServer) update(lines ...string) {
	s.t.Helper()
	if out := s.nsupdate("nira.key", "update "+strings.Join(lines, "\nupdate ")); out != "" {
		s.t.Fatal(out)
	}
}

func (s *testServer) reload() {
	s.t.Helper()
	if _, err := s.Reload(s.t.Context()); err != nil {
		s.t.Fatal(err)
	}
}
