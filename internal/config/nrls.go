package config

import (
	"net/netip"
	"slices"

	"github.com/miekg/dns"

	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/textfile"
)

// NRLS configures a name server.
type NRLS struct {
	Listen []Server `yaml:"listen"`
	Daemon `yaml:",inline"`
	Zones  []Zone `yaml:"zones"`
	// KeyFile holds the keys that may update. Others may be enrolled.
	KeyFile string `yaml:"key_file,omitempty"`
	// RateLimit is the like replies that one network gets in a second, or 0 for any number.
	RateLimit *int `yaml:"rate_limit,omitempty" range:"0 1000000"`
	QUIC      QUIC `yaml:"quic,omitempty"`

	Keys []keys.TSIG `yaml:"-"`
}

// Rate returns RateLimit, or its default.
func (n *NRLS) Rate() int { return or(n.RateLimit, 200) }

// QUIC configures RFC 9250. Without files, the server signs its own certificate.
type QUIC struct {
	Listen   []Server `yaml:"listen,omitempty"`
	CertFile string   `yaml:"cert_file,omitempty"`
	KeyFile  string   `yaml:"key_file,omitempty"`
}

// Zone is a master file, or a copy of what primaries have.
type Zone struct {
	// Name may be left to the file.
	Name      Name     `yaml:"name,omitempty"`
	File      string   `yaml:"file,omitempty"`
	Primaries []Server `yaml:"primaries,omitempty"`
	// Secondaries are told of each change. They and AllowTransfer may copy the zone.
	Secondaries   []Server       `yaml:"secondaries,omitempty"`
	AllowTransfer []netip.Prefix `yaml:"allow_transfer,omitempty"`
	// TransferKey names the key that must sign all of that.
	TransferKey string `yaml:"transfer_key,omitempty"`
	// Sign adds DNSSEC to the answers, with a key in the data folder.
	Sign bool `yaml:"sign,omitempty"`
}

const maxZones, maxSecondaries = 10000, 64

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
	atMost(doc, &n.QUIC.Listen, "addresses", maxServers)
	atMost(doc, &n.Zones, "zones", maxZones)
	if doc.Resolve(&n.QUIC.CertFile, &n.QUIC.KeyFile); (n.QUIC.CertFile == "") != (n.QUIC.KeyFile == "") {
		doc.Failf(&n.QUIC, "quic needs both cert_file and key_file, or neither")
	}
	if n.KeyFile != "" {
		n.Keys = loadFile(doc, &n.KeyFile, keys.LoadTSIG)
	}
	used := uses{doc, map[any]int{}}
	for i := range n.Zones {
		if z := &n.Zones[i]; z.Name != "" {
			used.once(z.Name, &z.Name, "the zone name")
		}
		n.Zones[i].check(doc, n.Keys)
	}
	return n, doc.Err()
}

func (z *Zone) check(doc *textfile.Document, known []keys.TSIG) {
	if doc.Resolve(&z.File); (z.File == "") == (len(z.Primaries) == 0) {
		doc.Failf(z, "a zone needs either a file or primaries; give it one of the two")
	} else if z.File == "" && z.Name == "" {
		doc.Failf(z, "a zone with primaries needs a name; add it")
	}
	atMost(doc, &z.Primaries, "primaries", maxServers)
	atMost(doc, &z.Secondaries, "secondaries", maxSecondaries)
	atMost(doc, &z.AllowTransfer, "prefixes", maxSecondaries)
	if z.TransferKey == "" {
		return
	}
	z.TransferKey = dns.CanonicalName(z.TransferKey)
	if !slices.ContainsFunc(known, func(k keys.TSIG) bool { return k.Name == z.TransferKey }) {
		doc.Failf(&z.TransferKey, "key_file has no key %.70q; add it there", z.TransferKey)
	}
}

// NRLSSocket is the name of the socket in the data folder of a server that flags configure.
const NRLSSocket = "nrls.sock"
