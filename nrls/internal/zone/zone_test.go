package zone

import (
	"testing"

	"github.com/miekg/dns"

	"github.com/nira/nira/internal/store"
)

const seed = "$TTL 300\n@ SOA ns hostmaster 1 3600 600 86400 60\n@ NS ns\nns AAAA ::1\n"

func FuzzMasterFile(f *testing.F) {
	f.Add([]byte(seed))
	f.Fuzz(func(t *testing.T, text []byte) {
		if z, err := parse("nira.test", "f", text); err == nil {
			var reply dns.Msg
			if z.Answer(dns.Question{Name: "nira.test.", Qtype: dns.TypeSOA}, &reply); len(reply.Answer) != 1 {
				t.Fatalf("the zone has no SOA: %v", reply)
			}
		}
	})
}

// Whatever an update holds, it changes nothing outside its key's name.
func FuzzUpdate(f *testing.F) {
	update := new(dns.Msg).SetUpdate("nira.test.")
	record, _ := dns.NewRR("www.alice.nira.test. 60 AAAA ::2")
	update.Insert([]dns.RR{record})
	wire, _ := update.Pack()
	f.Add(wire)
	db, err := store.Open(f.TempDir(), "nrls")
	if err != nil {
		f.Fatal(err)
	}
	defer db.Close()
	f.Fuzz(func(t *testing.T, wire []byte) {
		var m dns.Msg
		if m.Unpack(wire) != nil {
			return
		}
		z, _ := parse("nira.test", "f", []byte(seed))
		z.db = db
		z.Update("alice.nira.test.", &m)
		if outside := z.node(z.Origin).below - z.node("alice.nira.test.").below; outside != 3 || len(z.set(setKey{"ns.nira.test.", dns.TypeAAAA})) != 1 {
			t.Fatalf("%d sets are outside the key's name", outside)
		}
	})
}
