package config

import (
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/textfile"
)

// NRLS configures a name server.
type NRLS struct {
	Listen []Server `yaml:"listen"`
	Daemon `yaml:",inline"`
	Zones  []Zone `yaml:"zones"`
	// KeyFile holds the keys that may update. Without it, none may.
	KeyFile string `yaml:"key_file,omitempty"`

	Keys []keys.TSIG `yaml:"-"`
}

// Zone names a zone and its master file.
type Zone struct {
	Name Name   `yaml:"name"`
	File string `yaml:"file"`
}

// DecodeNRLS checks a name server's configuration, and reads its keys.
func DecodeNRLS(doc *textfile.Document) (*NRLS, error) {
	n := &NRLS{Daemon: defaultDaemon("nrls")}
	if err := doc.Decode(n); err != nil {
		return nil, err
	}
	n.check(doc)
	if len(n.Listen) == 0 {
		doc.Failf(&n.Listen, `listen is empty; list an address, or "::" for all`)
	}
	if len(n.Zones) == 0 {
		doc.Failf(&n.Zones, "there are no zones; list one, with its name and file")
	}
	atMost(doc, &n.Listen, "addresses", maxServers)
	used := uses{doc, map[any]int{}}
	for i := range n.Zones {
		used.once(n.Zones[i].Name, &n.Zones[i].Name, "the zone name")
		doc.Resolve(&n.Zones[i].File)
	}
	if n.KeyFile != "" {
		n.Keys = loadFile(doc, &n.KeyFile, keys.LoadTSIG)
	}
	return n, doc.Err()
}
