package zone

import (
	"bytes"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/nira/nira/internal/store"
	"github.com/nira/nira/nrls/internal/records"
)

const seed = "$TTL 300\n@ SOA ns hostmaster 1 3600 600 86400 60\n@ NS ns\nns AAAA ::1\nalice TXT filed\n"

const origin, alice records.Name = "\x04nira\x04test\x00", "\x05alice\x04nira\x04test\x00"

func open(f testing.TB) *store.DB {
	db, err := store.Open(f.TempDir(), "nrls")
	if err != nil {
		f.Fatal(err)
	}
	f.Cleanup(db.Close)
	return db
}

func export(z *Zone) string {
	var text bytes.Buffer
	_ = z.Export(&text)
	return text.String()
}

// Whatever file is taken can be exported, and read again.
func FuzzMasterFile(f *testing.F) {
	f.Add([]byte(seed))
	f.Add([]byte(" A "))
	f.Add([]byte(seed + "x IPSECKEY 1 0 2 . AQ==\n\\$ NULL \\# 1 00\n* CNAME \\@\n"))
	f.Fuzz(func(t *testing.T, text []byte) {
		if bytes.Contains(bytes.ToUpper(text), []byte("$I")) { // which would read this machine's files
			return
		}
		file, err := Parse("nira.test", "f", text)
		if err != nil {
			return
		}
		text = []byte(export(&Zone{Origin: origin, table: file.table}))
		again, err := Parse("", "f", text)
		if err != nil {
			t.Fatalf("%v in\n%s", err, text)
		}
		for name := range file.differences(again.table) {
			t.Fatalf("%s differs in\n%s", name, text)
		}
	})
}

// Whatever an update holds, it changes nothing outside its key's name, and what is
// stored gives the same zone.
func FuzzUpdate(f *testing.F) {
	for _, text := range []string{"www.alice.nira.test. 60 AAAA ::2", "alice.nira.test. 9 TXT filed", "ns.nira.test. 60 MX 1 x."} {
		record, _ := dns.NewRR(text)
		for _, change := range []func(*dns.Msg, []dns.RR){(*dns.Msg).Insert, (*dns.Msg).Remove, (*dns.Msg).RemoveName} {
			update := new(dns.Msg).SetUpdate("nira.test.")
			change(update, []dns.RR{dns.Copy(record)})
			wire, _ := update.Pack()
			f.Add(wire)
		}
	}
	db := open(f)
	load := func() *Zone {
		z := New(origin, db, false)
		file, _ := Parse("nira.test", "f", []byte(seed))
		_, _ = z.Load(file)
		return z
	}
	f.Fuzz(func(t *testing.T, wire []byte) {
		var m dns.Msg
		if m.Unpack(wire) != nil {
			return
		}
		_ = db.Write(store.Clear("updates nira.test."), store.Clear(stateBucket))
		z := load()
		outside := func() int { return z.table.nodes[origin].weight - z.table.nodes[alice].weight }
		before := outside()
		if z.Update(alice, &m, time.Hour); outside() != before {
			t.Fatalf("the zone is now\n%s", export(z))
		}
		for name := range z.table.differences(load().table) {
			t.Fatalf("%s differs after a restart", name)
		}
	})
}

// A primary may send anything. What is taken of it has one SOA record.
func FuzzTransfer(f *testing.F) {
	soa := func(serial string) string { return "nira.test. SOA a. b. " + serial + " 1 1 1 1" }
	for _, lines := range [][]string{{soa("1"), "a.nira.test. A 192.0.2.1", soa("1")}, {soa("2"), soa("1"), "a.nira.test. A 192.0.2.1", soa("2"), soa("2")}} {
		var m dns.Msg
		for _, line := range lines {
			record, _ := dns.NewRR(line)
			m.Answer = append(m.Answer, record)
		}
		wire, _ := m.Pack()
		f.Add(wire)
	}
	z := New(origin, open(f), true)
	_, _ = z.Load(nil)
	f.Fuzz(func(t *testing.T, wire []byte) {
		var m dns.Msg
		if m.Unpack(wire) != nil {
			return
		}
		transfer := z.Transfer()
		for _, record := range m.Answer {
			if transfer.Add(record) != nil {
				return
			}
		}
		if transfer.Commit(time.Now()) == nil && records.List(z.SOA()).Len() != 1 {
			t.Fatalf("the zone is now\n%s", export(z))
		}
	})
}
