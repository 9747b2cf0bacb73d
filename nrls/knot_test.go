package nrls

import (
	"bytes"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/nira/nira/internal/testbed"
	"github.com/nira/nira/internal/testbed/stockdns"
	"github.com/nira/nira/nrls/internal/records"
	"github.com/nira/nira/nrls/internal/zone"
)

func eachZone(t *testing.T, test func(t *testing.T, origin, path string)) {
	own, _ := filepath.Abs("testdata/awkward.zone")
	paths := []string{own}
	if folder := os.Getenv("ZONES"); folder != "" {
		more, _ := filepath.Glob(filepath.Join(folder, "*.zone"))
		if paths = append(paths, more...); len(more) == 0 {
			t.Errorf("%s has no zones", folder)
		}
	}
	for _, path := range paths {
		t.Run(filepath.Base(path), func(t *testing.T) {
			t.Parallel()
			file, err := zone.Read("", path)
			if err != nil {
				t.Fatal(err)
			}
			test(t, file.Origin().String(), path)
		})
	}
}

// transferred returns a zone's records, as a server sends them.
func (s *testServer) transferred(origin string) (all []dns.RR) {
	query := new(dns.Msg).SetAxfr(origin).SetTsig("transfer.", dns.HmacSHA256, 300, 0)
	envelopes, err := (&dns.Transfer{TsigSecret: map[string]string{"transfer.": s.key.Secret}}).In(query, s.address.String())
	if err != nil {
		s.t.Fatal(err)
	}
	for e := range envelopes {
		if all = append(all, e.RR...); e.Error != nil {
			s.t.Fatal(e.Error)
		}
	}
	return all
}

func sortedText(list []dns.RR) string {
	var lines []string
	for _, rr := range list {
		lines = append(lines, rr.String())
	}
	slices.Sort(lines)
	return strings.Join(lines, "\n")
}

// The questions come from Knot's reading of the file, and not from ours.
func TestAnswersMatchKnots(t *testing.T) {
	eachZone(t, func(t *testing.T, origin, path string) {
		knot := newServer(t).stock("knotd", stockdns.Server{Zone: origin, File: path})
		nira := newServer(t).serve(fmt.Sprintf("{file: %q, transfer_key: transfer}", path))
		all := knot.transferred(origin)
		if got, want := sortedText(nira.transferred(origin)), sortedText(all); got != want {
			t.Fatalf("nira has\n%s\nand Knot\n%s", got, want)
		}
		names, kinds := map[string]bool{"outside.example.": true}, map[uint16]bool{}
		for _, kind := range []uint16{dns.TypeA, dns.TypeCNAME, dns.TypeDS, dns.TypeNSEC, dns.TypeRRSIG, dns.TypeDNSKEY, dns.TypeANY, 1234} {
			kinds[kind] = true
		}
		for _, rr := range all {
			kinds[rr.Header().Rrtype] = true
			for _, start := range dns.Split(rr.Header().Name) {
				for _, label := range []string{"", "absent.", "two.deep.", "*.", "a."} {
					if _, err := records.ParseName(label + rr.Header().Name[start:]); err == nil {
						names[label+rr.Header().Name[start:]] = true
					}
				}
			}
		}
		mismatches := 0
		for _, name := range slices.Sorted(maps.Keys(names)) {
			for kind := range kinds {
				query := new(dns.Msg).SetQuestion(name, kind).SetEdns0(1232, false)
				if got, want := nira.summary(query), knot.summary(query); got != want {
					if t.Errorf("%s %s:\nnira: %s\nKnot: %s", name, dns.Type(kind), got, want); mismatches == 10 {
						return
					}
					mismatches++
				}
			}
		}
	})
}

// summary leaves out the segments that we add as glue.
func (s *testServer) summary(query *dns.Msg) string {
	reply, err := dns.Exchange(query, s.address.String())
	if err != nil {
		s.t.Fatal(err)
	}
	hints := slices.DeleteFunc(reply.Extra, func(rr dns.RR) bool { return rr.Header().Rrtype == dns.TypeOPT || rr.Header().Rrtype == dns.TypeSVCB })
	return fmt.Sprint(dns.RcodeToString[reply.Rcode], " aa=", reply.Authoritative, " tc=", reply.Truncated, reply.Answer, reply.Ns, sortedText(hints))
}

func TestAnExportAndATransferKeepEveryRecord(t *testing.T) {
	eachZone(t, func(t *testing.T, origin, path string) {
		knot := newServer(t).stock("knotd", stockdns.Server{Zone: origin, File: path})
		secondary := newServer(t).serve(fmt.Sprintf("{name: %s, primaries: [%q], transfer_key: transfer}", origin, knot.address))
		secondary.until(origin+" SOA", "NOERROR")
		var text bytes.Buffer
		if err := secondary.Export(t.Context(), "", &text); err != nil {
			t.Fatal(err)
		}
		ours, theirs := newServer(t), newServer(t)
		testbed.Write(t, ours.path("zone"), text.String())
		ours.serve("{file: zone, transfer_key: transfer}")
		theirs.stock("knotd", stockdns.Server{Zone: origin, File: ours.path("zone")})
		for _, s := range []*testServer{ours, theirs} {
			if got, want := sortedText(s.transferred(origin)), sortedText(knot.transferred(origin)); got != want {
				t.Errorf("got\n%s\nwant\n%s", got, want)
			}
		}
	})
}
