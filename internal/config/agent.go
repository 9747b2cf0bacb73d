package config

import (
	"crypto/ed25519"
	"slices"
	"strings"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/textfile"
)

const (
	maxServers   = 8
	maxPreferred = 32
)

// Agent configures a host.
type Agent struct {
	Name      Name      `yaml:"name"`
	Interface Interface `yaml:"interface"`
	KeyFile   string    `yaml:"key_file"`
	Daemon    `yaml:",inline"`
	// BorderKey, if set, is the only border that the agent believes.
	BorderKey keys.Public `yaml:"border_key,omitempty"`
	// Prefer lists domains, best first. Segments through them come first.
	Prefer []addressing.Domain `yaml:"prefer,omitempty"`
	// PolicyFile need not exist.
	PolicyFile string `yaml:"policy_file,omitempty"`
	MaxPeers   int    `yaml:"max_peers,omitempty" range:"2 16384"`
	// PeerIdle is how long a peer's channels outlast its traffic and its sockets.
	PeerIdle time.Duration `yaml:"peer_idle,omitempty" range:"1s 720h"`
	NRLS     AgentNRLS     `yaml:"nrls"`
	Resolver Resolver      `yaml:"resolver,omitempty"`

	Key ed25519.PrivateKey `yaml:"-"`
}

// AgentNRLS says where an agent looks names up, and publishes its own.
type AgentNRLS struct {
	Zone    Name     `yaml:"zone,omitempty"`
	Servers []Server `yaml:"servers"`
	KeyFile string   `yaml:"key_file"`

	Key keys.TSIG `yaml:"-"`
}

// Resolver configures the DNS server that ordinary programs ask.
type Resolver struct {
	Listen []Server `yaml:"listen,omitempty"`
	// Upstream answers for names outside the zone. Without it, the other servers
	// in ResolvConf do.
	Upstream   []Server `yaml:"upstream,omitempty"`
	ResolvConf string   `yaml:"resolv_conf,omitempty"`
}

// DecodeAgent checks an agent's configuration, and reads its keys.
func DecodeAgent(doc *textfile.Document) (*Agent, error) {
	a := &Agent{Daemon: defaultDaemon("agent"), PolicyFile: "policy.yaml", MaxPeers: 1024, PeerIdle: 10 * time.Minute}
	a.Resolver.ResolvConf = "/etc/resolv.conf"
	if err := doc.Decode(a); err != nil {
		return nil, err
	}
	a.check(doc)
	doc.Resolve(&a.PolicyFile, &a.Resolver.ResolvConf)
	if _, parent, _ := strings.Cut(string(a.Name), "."); a.NRLS.Zone == "" {
		a.NRLS.Zone = Name(parent)
	}
	if a.NRLS.Zone == "" || !a.Name.In(a.NRLS.Zone) {
		doc.Failf(&a.Name, "%s is not in the zone %q; give the full name, as in alice.nira.test", a.Name, a.NRLS.Zone)
	}
	if len(a.NRLS.Servers) == 0 {
		doc.Failf(&a.NRLS.Servers, "there are no servers; list at least one address")
	}
	atMost(doc, &a.NRLS.Servers, "servers", maxServers)
	atMost(doc, &a.Resolver.Listen, "addresses", maxServers)
	atMost(doc, &a.Resolver.Upstream, "servers", maxServers)
	atMost(doc, &a.Prefer, "preferred domains", maxPreferred)
	for i, s := range a.Resolver.Upstream {
		if slices.Contains(a.Resolver.Listen, s) {
			doc.Failf(&a.Resolver.Upstream[i], "%s is the agent's own resolver; name another server", s)
		}
	}
	a.Key = loadFile(doc, &a.KeyFile, keys.Load)
	if tsig := loadFile(doc, &a.NRLS.KeyFile, keys.LoadTSIG); len(tsig) == 1 {
		a.NRLS.Key = tsig[0]
	} else {
		doc.Failf(&a.NRLS.KeyFile, "%s has %d keys; keep only the one for %s", a.NRLS.KeyFile, len(tsig), a.Name)
	}
	return a, doc.Err()
}
