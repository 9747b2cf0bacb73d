package tipp

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fxamacker/cbor/v2"

	"github.com/nira/nira/addressing"
)

var epoch = time.Unix(1_000_000, 0)

func samples() []Message {
	prefix := netip.MustParsePrefix("3fff:1:1000::/36")
	chain := Chain{addressing.Segment{Prefix: prefix, Path: addressing.Path{"B1", "R1"}}, []Hop{{Tags: []string{"eu"}, MTU: MaxMTU}, {nil, 7, 3, false, 1400, []string{"fibre"}}}, epoch.Add(time.Minute), "\x00\xff"}
	other := Chain{addressing.Segment{Prefix: netip.MustParsePrefix("3fff:2:1000::/36"), Path: addressing.Path{"B2", "R1"}}, []Hop{{MTU: MaxMTU}, {Draining: true, MTU: 1500}}, time.Time{}, ""}
	return []Message{
		Hello{From: "R1", To: "B1", Role: Customer}, Offer{[]Chain{chain}}, Request{[]netip.Prefix{prefix}}, Allocation{}, Notice{epoch.Add(time.Hour), "word"},
		Assignment{7, []Chain{chain}}, Topology{[]Record{{Link{"R1", "B1"}, true, []netip.Prefix{netip.MustParsePrefix("::/0")}, []netip.Prefix{prefix}, "word"}}, []Link{{"R2", "R3"}}},
		Transits{[]Transit{{chain, other}}}, Hello{"R1", "B1", Customer, epoch, "word"},
	}
}

func TestMessagesSurviveTheWire(t *testing.T) {
	for _, m := range samples() {
		data, err := encode(m, epoch)
		if got, decodeErr := decode(data, epoch); err != nil || decodeErr != nil || !reflect.DeepEqual(got, m) {
			t.Errorf("%+v came back as %+v: %v, %v", m, got, err, decodeErr)
		}
	}
}

// docs/tipp.md shows these bytes.
func TestHelloOnTheWire(t *testing.T) {
	var wire bytes.Buffer
	if err := NewSession(&wire).Send(samples()[0]); err != nil {
		t.Fatal(err)
	}
	if got := hex.EncodeToString(wire.Bytes()); got != "00000017a5000101010262523103624231"+"0468637573746f6d6572" {
		t.Errorf("got %s", got)
	}
}

func frame(value any) []byte {
	body, _ := cbor.Marshal(value)
	return append(binary.BigEndian.AppendUint32(nil, uint32(len(body))), body...)
}

func TestBadMessagesAreRefused(t *testing.T) {
	type object = map[int]any
	for want, wire := range map[string][]byte{
		"oversized message":  {0, 32, 0, 1},
		"a statement has":    frame(object{0: 1, 1: 5, 12: make([]byte, maxStatement+1)}),
		"malformed message":  {0, 0, 0, 2, 0xff, 0xff},
		"version 2":          frame(object{0: 2, 1: 1}),
		"version 3":          frame(object{0: 3, 1: "of another type"}),
		"has no version":     frame(object{1: 3}),
		"unknown message":    frame(object{0: 1, 1: 99}),
		"unknown role":       frame(object{0: 1, 1: 1, 2: "R1", 4: "boss"}),
		"is not valid":       frame(object{0: 1, 1: 1, 2: "R1\n", 4: "peer"}),
		"the limit is 128":   frame(object{0: 1, 1: 3, 6: slices.Repeat([][]byte{{0}}, MaxChains+1)}),
		"past its length":    frame(object{0: 1, 1: 3, 6: [][]byte{{4, 0xff}}}),
		"at most 96 bits":    frame(object{0: 1, 1: 3, 6: [][]byte{append([]byte{104}, make([]byte, 13)...)}}),
		"not a subdivision":  frame(object{0: 1, 1: 2, 5: []object{{1: []byte{8, 0xfe}, 2: []string{"B1", "R1"}, 4: []object{{3: 1500}, {3: 1500}}}}}),
		"MTU is under 1280":  frame(object{0: 1, 1: 2, 5: []object{{1: []byte{8, 0x3f}, 2: []string{"B1", "R1"}, 4: []object{{3: 1500}, {3: 576}}}}}),
		"number of elements": frame(object{0: 1, 1: 7, 9: make([]object, MaxRecords+1)}),
	} {
		if _, err := NewSession(bytes.NewBuffer(wire)).Receive(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("want %q, got %v", want, err)
		}
	}
	if _, err := NewSession(bytes.NewBuffer(frame(object{0: 1, 1: 3, 99: "from a later release"}))).Receive(); err != nil {
		t.Errorf("an unknown key must be ignored: %v", err)
	}
}

func TestHellosMustAgree(t *testing.T) {
	ours := Hello{From: "B1", To: "R1", Role: Provider}
	for want, theirs := range map[string]Message{
		"B1 lists R1 as its customer, but R1 lists B1 as its peer": Hello{From: "R1", To: "B1", Role: Peer},
		"B1 expects R1, and found R2":                              Hello{From: "R2", To: "B1", Role: Customer},
		"R1 expects B2, and found B1":                              Hello{From: "R1", To: "B2", Role: Customer},
		"must be a hello":                                          Request{},
		"":                                                         Hello{From: "r1", To: "b1", Role: Customer},
	} {
		session := NewSession(new(bytes.Buffer))
		_ = session.Send(theirs)
		if _, err := session.ReceiveHello(ours); (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("want %q, got %v", want, err)
		}
	}
}

// Whatever decodes can be encoded to mean the same, and is safe to give to a subscriber.
func FuzzDecode(f *testing.F) {
	for _, m := range samples() {
		data, _ := encode(m, epoch)
		f.Add(data)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		m, err := decode(data, epoch)
		if err != nil {
			return
		}
		again, _ := encode(m, epoch)
		if got, err := decode(again, epoch); err != nil || !reflect.DeepEqual(got, m) {
			t.Fatalf("%+v came back as %+v: %v", m, got, err)
		}
		_ = new(Subscriber).Receive(m)
	})
}
