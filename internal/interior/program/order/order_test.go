package order

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/testbed"
)

func load(t *testing.T, text string) (*File, error) {
	folder := t.TempDir()
	testbed.Write(t, filepath.Join(folder, "plain.wasm"), "\x00asm\x01\x00\x00\x00")
	testbed.Write(t, filepath.Join(folder, "p.yaml"), text)
	return config.Load(filepath.Join(folder, "p.yaml"), Decode)
}

func TestAMistakeIsNamedWithItsLine(t *testing.T) {
	const start = "program: p\ninstances:\n  a:\n"
	var nine string
	for i := range MaxClasses + 1 {
		nine += fmt.Sprintf("      c%d: {}\n", i)
	}
	for text, want := range map[string]string{
		"    traffic: [{dscp: 1}]\n    classes: {x: {}}\n  b:\n    traffic: [{protocol: 6}]\n    classes: {y: {}}": "line 7: the instances a and b both have the packets with DSCP 1 and protocol 6",
		"    classes: {x: {}}\n  b: {traffic: [{source: '3fff::/20'}], classes: {y: {}}}":                          "line 5: the instances a and b both have",
		"    traffic: [{dscp: 1}]\n    classes: {x: {}}\n  b: {traffic: [{dscp: 2}], classes: {X: {}}}":            "line 6: X is the name of another",
		"    traffic: [{source: '3fff:1::/32'}]\n    classes: {x: {match: [{source: '3fff:2::/32'}]}}":             "line 5: the class x matches none",
		"    classes: {x: {match: [{dscp: 64}]}}":                                                                  "line 4: dscp is 64",
		"    classes: {x: {match: [{protocol: 0}]}}":                                                               "protocol is 0",
		"    classes: {x: {match: [{source: 10.0.0.0/8}]}}":                                                        "give an IPv6 prefix",
		"    classes: {x: {match: [{source: '3fff::1/20'}]}}":                                                      "no bits set past",
		"    classes: {x: {match: [{dcsp: 1}]}}":                                                                   `unknown key "dcsp"`,
		"    classes: {x: {parameters: {gamma: 1}}}":                                                               "takes only the parameter weight",
		"    classes: {x: {module: plain.wasm}}":                                                                   "is not a signed module",
		"    classes: {x: {module: missing}}":                                                                      "no such file",
		"    classes: {}":                                                                                          "has no class",
		"    classes:\n" + nine:                                                                                    "line 13: this passes the limit of 8 classes",
		"    classes: {x: {}}\napplets: {y: {module: plain.wasm, period: 10ms}}":                                   "line 5: period is 10ms",
	} {
		if _, err := load(t, start+text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s\ngave %v, and not %q", text, err, want)
		}
	}
}

func TestTheManualsProgramConfinesEachClassToItsInstance(t *testing.T) {
	manual, _ := os.ReadFile("../../../../docs/algorithms.md")
	text := regexp.MustCompile("(?s)```yaml\n(.*?)applets:").FindStringSubmatch(string(manual))[1]
	f, err := load(t, regexp.MustCompile(`, module: [^}]*(}})?}?`).ReplaceAllString(text, "}"))
	if err != nil {
		t.Fatal(err)
	}
	o, err := Parse(Order{Running: f.Program}.Encode())
	if err != nil || o.Running.Digest() != f.Program.Digest() {
		t.Fatalf("on its way, it became %+v, %v", o, err)
	}
	classes := o.Running.Classes()
	if got := fmt.Sprint(classes[0].Match, classes[2].Match); got != "[source 3fff:1::/32 and DSCP 46 source 3fff:1::/32 and protocol 17] [source 3fff:2::/32]" {
		t.Error(got)
	}
}

func TestARouterChecksAnOrderAgain(t *testing.T) {
	for body, want := range map[string]string{
		`[`: "not valid",
		`{"next": {"instances": [{"classes": [{"name": "x", "module": "../../etc/passwd"}]}]}}`:    "not named by its hash",
		`{"running": {"instances": [{"classes": [{"name": "x"}]}, {"classes": [{"name": "y"}]}]}}`: "both have the packets with any header",
		`{"previous": {"applets": [{"name": "x"}]}}`:                                               "period is too short",
	} {
		if _, err := Parse([]byte(body)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gave %v", body, err)
		}
	}
}

func TestStages(t *testing.T) {
	var o Order
	loading := func(p Program) func(Order) (Order, error) { return func(o Order) (Order, error) { return o.Load(&p) } }
	name := func(p *Program) any {
		if p == nil {
			return "-"
		}
		return p.Name
	}
	for i, step := range []struct {
		change func(Order) (Order, error)
		want   string // previous, running and next; or an error
	}{
		{Order.Run, "no program is staged"}, {Order.Advertise, "no program is staged"}, {Order.RollBack, "no program is running"}, {Order.Unload, "no program is staged"},
		{loading(Program{Name: "a"}), "- - a"}, {Order.Run, "- a -"}, {loading(Program{Name: "a"}), "running already"},
		{loading(Program{Name: "b"}), "- a b"}, {Order.Run, "a b -"}, {loading(Program{Name: "a"}), "a b a"}, {Order.RollBack, "- a -"},
		{loading(Program{Name: "c"}), "- a c"}, {Order.RollBack, "- - c"}, {Order.Unload, "- - -"},
	} {
		next, err := step.change(o)
		got := fmt.Sprint(err)
		if err == nil {
			if (next.Changes > o.Changes) != (next.Running != o.Running) {
				t.Errorf("step %d is not counted rightly", i)
			}
			o, got = next, fmt.Sprintln(name(next.Previous), name(next.Running), name(next.Next))
		}
		if !strings.Contains(got, step.want) {
			t.Fatalf("step %d gave %s, and not %s", i, got, step.want)
		}
	}
}
