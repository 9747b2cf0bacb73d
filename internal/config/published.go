package config

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"time"

	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/textfile"
)

// BorderNRLS says where a border publishes its domain's prefixes.
type BorderNRLS struct {
	Name    Name     `yaml:"name"`
	Zone    Name     `yaml:"zone,omitempty"`
	Servers []Server `yaml:"servers"`
	KeyFile string   `yaml:"key_file"`
	// Lease is how long the records outlast the border.
	Lease time.Duration `yaml:"lease,omitempty" range:"1s 168h"`

	Key keys.TSIG `yaml:"-"`
}

func (n *BorderNRLS) check(doc *textfile.Document) {
	if n == nil {
		return
	}
	n.Zone, n.Lease = cmp.Or(n.Zone, n.Name.Parent()), cmp.Or(n.Lease, time.Hour)
	if n.Zone == "" || !n.Name.In(n.Zone) {
		doc.Failf(&n.Name, "%s is not in the zone %q; give the full name, as in n1.nira.test", n.Name, n.Zone)
	}
	checkServers(doc, &n.Servers)
	n.Key = loadUpdateKey(doc, &n.KeyFile, n.Name)
}

// fingerprint tells keys apart in a list of changes, and keeps their secrets out of it.
func (n *BorderNRLS) fingerprint() string {
	sum := sha256.Sum256([]byte(n.Key.Algorithm + n.Key.Secret))
	return fmt.Sprintf("%s %x", n.Key.Name, sum[:4])
}

func loadUpdateKey(doc *textfile.Document, path *string, name Name) keys.TSIG {
	tsig := loadFile(doc, path, keys.LoadTSIG)
	if len(tsig) != 1 {
		doc.Failf(path, "%s has %d keys; keep only the one for %s", *path, len(tsig), name)
		return keys.TSIG{}
	}
	return tsig[0]
}
