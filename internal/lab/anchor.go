package lab

import (
	"errors"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/keys"
)

// anchorFile, in each host's folder, has the DS record of the top zone.
const anchorFile = "anchor"

// zoneKey is a private key and its DS record, as text.
type zoneKey struct{ private, ds string }

func newZoneKey(zone config.Name) (zoneKey, error) {
	private, err := keys.NewZone()
	if err != nil {
		return zoneKey{}, err
	}
	list, err := keys.ParseZone(string(zone), private)
	if err != nil {
		return zoneKey{}, err
	}
	return zoneKey{private, list[0].DS().String() + "\n"}, nil
}

// writeZoneKeys gives the servers of a zone one key, and the hosts their trust anchor.
// The lab makes the keys, since a parent needs its children's before they start.
func (f *files) writeZoneKeys() {
	f.zoneKeys = map[config.Name]zoneKey{}
	for _, n := range f.ofKind(api.KindNRLS) {
		if _, made := f.zoneKeys[n.zone]; !made {
			key, err := newZoneKey(n.zone)
			f.zoneKeys[n.zone], f.err = key, errors.Join(f.err, err)
		}
		f.write(n.Name, keys.ZoneFile(string(n.zone)), f.zoneKeys[n.zone].private, 0o600)
	}
	for _, n := range f.ofKind(api.KindHost) {
		f.write(n.Name, anchorFile, f.zoneKeys[f.topology.Zone].ds, 0o644)
	}
}
