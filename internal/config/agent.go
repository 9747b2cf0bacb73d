package config

import (
	"cmp"
	"crypto/ed25519"
	"net/netip"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/textfile"
)

const (
	maxServers   = 8
	maxPreferred = 32
	maxDescribed = 64 // uplinks
)

// Agent configures a host.
type Agent struct {
	Name Name `yaml:"name"`
	// Interface is where the border is. Without one, the machine's ordinary uplinks are used.
	Interface Interface `yaml:"interface,omitempty"`
	KeyFile   string    `yaml:"key_file"`
	Daemon    `yaml:",inline"`
	Uplinks   []Uplink `yaml:"uplinks,omitempty"`
	// Keepalive is how often a firewall's pinholes are renewed.
	Keepalive time.Duration `yaml:"keepalive,omitempty" range:"1s 1h"`
	// BorderKey, if set, is the only border that the agent believes.
	BorderKey keys.Public `yaml:"border_key,omitempty"`
	// Border, if set, must prove that name by its certificate.
	Border addressing.Domain `yaml:"border,omitempty"`
	Trust  Trust             `yaml:"trust,omitempty"`
	Access AgentAccess       `yaml:"access,omitempty"`
	Expose Expose            `yaml:"expose,omitempty"`
	// Prefer lists domains, best first. Segments through them come first.
	Prefer []addressing.Domain `yaml:"prefer,omitempty"`
	// PolicyFile need not exist.
	PolicyFile string `yaml:"policy_file,omitempty"`
	MaxPeers   int    `yaml:"max_peers,omitempty" range:"2 16384"`
	// PeerIdle is how long a peer's channels outlast its traffic and its sockets.
	PeerIdle time.Duration `yaml:"peer_idle,omitempty" range:"1s 720h"`
	Tunnel   *HostTunnel   `yaml:"tunnel,omitempty"`
	NRLS     AgentNRLS     `yaml:"nrls"`
	Resolver Resolver      `yaml:"resolver,omitempty"`

	Key ed25519.PrivateKey `yaml:"-"`
}

// Uplink describes the ordinary prefixes that are on an interface, or within a prefix, or both.
type Uplink struct {
	Interface Interface         `yaml:"interface,omitempty"`
	Prefix    netip.Prefix      `yaml:"prefix,omitempty"`
	Label     addressing.Domain `yaml:"label,omitempty"`
	Router    netip.Addr        `yaml:"router,omitempty"`
	Metered   bool              `yaml:"metered,omitempty"`
	Ignore    bool              `yaml:"ignore,omitempty"`
}

// AgentNRLS says where an agent looks names up, and publishes its own.
type AgentNRLS struct {
	Zone    Name     `yaml:"zone,omitempty"`
	Servers []Server `yaml:"servers"`
	KeyFile string   `yaml:"key_file"`
	// Scope has all the names that are looked up in NRLS. Those outside the zone
	// need RootHints, which is a file, or Resolvers.
	Scope     Name     `yaml:"scope,omitempty"`
	RootHints string   `yaml:"root_hints,omitempty"`
	Resolvers []Server `yaml:"resolvers,omitempty"`
	// TrustAnchor is a file of DS or DNSKEY records.
	TrustAnchor string `yaml:"trust_anchor,omitempty"`
	// Lease is how long the host's records outlast it.
	Lease time.Duration `yaml:"lease,omitempty" range:"1s 168h"`
	// PublishDown is the least time between two updates that say which segments are
	// down. Without it, none does.
	PublishDown time.Duration `yaml:"publish_down,omitempty" range:"1s 24h"`

	Key     keys.TSIG `yaml:"-"`
	Anchors []*dns.DS `yaml:"-"`
}

// Resolver configures the DNS server that ordinary programs ask.
type Resolver struct {
	Listen []Server `yaml:"listen,omitempty"`
	// Upstream answers for names outside the zone. Without it, the other servers
	// in ResolvConf do.
	Upstream   []Server `yaml:"upstream,omitempty"`
	ResolvConf string   `yaml:"resolv_conf,omitempty"`
	// Optional means that the agent goes on if another program has those addresses.
	Optional bool `yaml:"-"`
}

// NewAgent returns the defaults.
func NewAgent() *Agent {
	a := &Agent{Daemon: defaultDaemon("agent"), PolicyFile: "policy.yaml", MaxPeers: 1024, PeerIdle: 10 * time.Minute, Keepalive: 15 * time.Second}
	a.Resolver.ResolvConf, a.NRLS.Lease, a.Expose.Lifetime = "/etc/resolv.conf", time.Hour, 10*time.Minute
	return a
}

// DecodeAgent checks an agent's configuration, and reads its keys.
func DecodeAgent(doc *textfile.Document) (*Agent, error) {
	a := NewAgent()
	if err := doc.Decode(a); err != nil {
		return nil, err
	}
	a.check(doc)
	a.prepareTunnel(doc)
	doc.Resolve(&a.PolicyFile, &a.Resolver.ResolvConf)
	if a.NRLS.Zone = cmp.Or(a.NRLS.Zone, a.Name.Parent()); a.NRLS.Zone == "" || !a.Name.In(a.NRLS.Zone) {
		doc.Failf(&a.Name, "%s is not in the zone %q; give the full name, as in alice.nira.test", a.Name, a.NRLS.Zone)
	}
	a.NRLS.checkScope(doc)
	a.checkUplinks(doc)
	a.checkTrust(doc)
	a.checkExpose(doc)
	checkServers(doc, &a.NRLS.Servers)
	atMost(doc, &a.Resolver.Listen, "addresses", maxServers)
	atMost(doc, &a.Resolver.Upstream, "servers", maxServers)
	atMost(doc, &a.Prefer, "preferred domains", maxPreferred)
	for i, s := range a.Resolver.Upstream {
		if slices.Contains(a.Resolver.Listen, s) {
			doc.Failf(&a.Resolver.Upstream[i], "%s is the agent's own resolver; name another server", s)
		}
	}
	a.Key = loadFile(doc, &a.KeyFile, keys.Load)
	a.NRLS.Key = loadUpdateKey(doc, &a.NRLS.KeyFile, a.Name)
	return a, doc.Err()
}

func (a *Agent) checkUplinks(doc *textfile.Document) {
	atMost(doc, &a.Uplinks, "uplinks", maxDescribed)
	if a.Interface != "" && len(a.Uplinks) > 0 {
		doc.Failf(&a.Uplinks, "uplinks are for a host with no border; remove them, or the interface")
	} else if a.Interface == "" && !a.BorderKey.IsZero() {
		doc.Failf(&a.BorderKey, `there is a border_key, and no interface; add the one where the border is`)
	}
	for i := range a.Uplinks {
		u := &a.Uplinks[i]
		if u.Prefix.IsValid() {
			checkGlobal(doc, &u.Prefix)
		} else if u.Interface == "" {
			doc.Failf(u, "an uplink needs an interface or a prefix; add one")
		}
		checkRouter(doc, &u.Router)
	}
}

func (n *AgentNRLS) checkScope(doc *textfile.Document) {
	doc.Resolve(&n.RootHints)
	atMost(doc, &n.Resolvers, "resolvers", maxServers)
	switch n.Scope = cmp.Or(n.Scope, n.Zone); {
	case !n.Zone.In(n.Scope):
		doc.Failf(&n.Scope, "the zone %s is not in the scope %s; give a name at or above the zone", n.Zone, n.Scope)
	case n.RootHints != "" && len(n.Resolvers) > 0:
		doc.Failf(&n.Resolvers, "there are both root_hints and resolvers; keep one")
	case n.Scope != n.Zone && n.RootHints == "" && len(n.Resolvers) == 0:
		doc.Failf(&n.Scope, "the servers know only %s; add root_hints or resolvers", n.Zone)
	}
	n.Anchors = loadAnchors(doc, &n.TrustAnchor, n.Scope, n.RootHints == "" && len(n.Resolvers) == 0)
}

// Addresses converts servers for the NRLS client.
func Addresses(servers []Server) (list []netip.AddrPort) {
	for _, s := range servers {
		list = append(list, s.AddrPort)
	}
	return list
}
