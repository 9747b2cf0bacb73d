package zone

import (
	"fmt"

	"github.com/miekg/dns"

	"github.com/nira/nira/internal/store"
)

const serialBucket = "serials"

// storedSet is a set that an update has touched. Without records, it hides the
// master file's.
type storedSet struct {
	Name    string   `json:"name"`
	Type    uint16   `json:"type"`
	Records [][]byte `json:"records"` // in wire format
}

func (z *Zone) bucket() string { return "zone " + z.Origin }

// Attach lays the stored updates over the zone, and stores later ones in db.
func (z *Zone) Attach(db *store.DB) error {
	sets, err := store.Load[storedSet](db, z.bucket())
	if err != nil {
		return err
	}
	for _, s := range sets {
		set := make([]dns.RR, len(s.Records))
		for i, wire := range s.Records {
			if set[i], _, err = dns.UnpackRR(wire, 0); err != nil {
				return fmt.Errorf("reading the stored records of %s: %w", s.Name, err)
			}
		}
		z.put(setKey{s.Name, s.Type}, set)
	}
	serials, err := store.Load[uint32](db, serialBucket)
	if serial, ok := serials[z.Origin]; ok && int32(serial-z.soa().Serial) > 0 { // RFC 1982
		z.setSerial(serial)
	}
	z.db = db
	return err
}

func (z *Zone) setSerial(serial uint32) {
	soa := *z.soa()
	soa.Serial = serial
	z.put(keyOf(&soa), []dns.RR{&soa})
}

// commit stores sets and the next serial number, and then serves them.
func (z *Zone) commit(sets map[setKey][]dns.RR) error {
	serial := z.soa().Serial + 1
	changes := []store.Change{store.Put(serialBucket, z.Origin, serial)}
	for key, set := range sets {
		stored := storedSet{Name: key.name, Type: key.kind}
		for _, record := range set {
			wire := make([]byte, dns.Len(record))
			n, err := dns.PackRR(dns.Copy(record), wire, 0, nil, false)
			if err != nil {
				return err
			}
			stored.Records = append(stored.Records, wire[:n])
		}
		changes = append(changes, store.Put(z.bucket(), fmt.Sprint(key.kind, " ", key.name), stored))
	}
	if err := z.db.Write(changes...); err != nil {
		return err
	}
	z.mu.Lock()
	defer z.mu.Unlock()
	for key, set := range sets {
		z.put(key, set)
	}
	z.setSerial(serial)
	return nil
}
