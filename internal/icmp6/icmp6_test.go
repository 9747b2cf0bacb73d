package icmp6

import (
	"bytes"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/nira/nira/addressing"
)

var src, dst = netip.MustParseAddr("3fff:1::1"), netip.MustParseAddr("3fff:2::1")

func packet(next byte, payload ...byte) []byte {
	return slices.Concat([]byte{0x60, 0, 0, 0, 0, 0, next, 64}, src.AsSlice(), dst.AsSlice(), payload)
}

func TestAFailureNamesItsLinkWithinTheSmallestMTU(t *testing.T) {
	long := addressing.Domain(strings.Repeat("x", 63))
	for _, f := range []Failure{{LinkDown, long, long}, {NoRoute, "B1", ""}} {
		for _, size := range []int{0, 13, 9000} {
			message, err := f.Marshal(packet(17, make([]byte, size)...))
			e, ok := ParseError(message)
			if err != nil || !ok || e.Failure != f || e.Quoted.Src != src || e.Quoted.Dst != dst || 40+len(message) > 1280 {
				t.Errorf("%v, %d bytes: got %+v in %d bytes, %v", f, size, e, len(message), err)
			}
		}
	}
}

func TestALaterAccountIsNotReadButItsErrorCounts(t *testing.T) {
	message, _ := Failure{LinkDown, "R2", "R3"}.Marshal(packet(17))
	later := bytes.Replace(message, []byte("\x01R2/R3"), []byte("\x02R2/R3"), 1)
	e, ok := ParseError(later)
	if text := e.Describe(dst); !ok || !e.AboutRoute() || e.Quoted.Dst != dst || e.Failure != (Failure{}) || !strings.Contains(text, "version 2") {
		t.Errorf("got %+v: %s", e, text)
	}
}

func TestNoErrorAboutAnError(t *testing.T) {
	for name, c := range map[string]struct {
		packet []byte
		want   bool
	}{
		"UDP":                       {packet(17, 1), true},
		"an echo":                   {packet(58, 128), true},
		"an error":                  {packet(58, 1), false},
		"an error behind an option": {packet(60, 58, 0, 0, 0, 0, 0, 0, 0, 3), false},
		"a later fragment":          {packet(44, 58, 0, 0, 8, 0, 0, 0, 0, 3), true},
	} {
		if p, _ := ParsePacket(c.packet); p.DeservesError() != c.want {
			t.Errorf("%s: want %v", name, c.want)
		}
	}
}

func TestNames(t *testing.T) {
	reply, _ := AnswerName(NameQuery(Nonce{7}, dst), "R2")
	if nonce, name, ok := ParseName(reply); !ok || name != "R2" || nonce != (Nonce{7}) {
		t.Errorf("got %v, %q, %v", nonce, name, ok)
	}
}

// No decoder panics, or lets a stranger's bytes through as a name.
func FuzzMessages(f *testing.F) {
	failure, _ := Failure{LinkDown, "R3", "N3"}.Marshal(packet(58, 128))
	name, _ := AnswerName(NameQuery(Nonce{}, dst), "R2")
	for _, seed := range [][]byte{failure, name, NameQuery(Nonce{}, dst), packet(0, 44, 0, 0, 0, 0, 0, 0, 0)} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		ParsePacket(b)
		AnswerName(b, "R2")
		e, _ := ParseError(b)
		_, name, _ := ParseName(b)
		for _, d := range []addressing.Domain{e.Failure.At, e.Failure.Towards, name} {
			if _, err := addressing.ParseDomain(string(d)); d != "" && err != nil {
				t.Fatal(err)
			}
		}
	})
}
