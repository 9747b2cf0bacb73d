package main

import (
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/nira/nira/internal/testbed"
)

// typed runs a command line, and returns all that a user would see.
func typed(t *testing.T, line string) (string, error) {
	var out strings.Builder
	root := program()
	root.SetArgs(strings.Fields(line))
	root.SetOut(&out)
	root.SetErr(&out)
	err := root.ExecuteContext(t.Context())
	if err != nil {
		printFailure(root, err)
	}
	return out.String(), err
}

func everyCommand(c *cobra.Command) []*cobra.Command {
	all := []*cobra.Command{c}
	for _, child := range c.Commands() {
		all = append(all, everyCommand(child)...)
	}
	return all
}

func TestAMistakeGetsOneLineWithTheNextStep(t *testing.T) {
	t.Chdir(t.TempDir())
	t.Setenv("NIRA_SOCKET", "none.sock")
	for line, want := range map[string]string{
		"lab blackhole R2 --larger 1k":     `--larger "1k" is not valid; use a whole number`,
		"lab blackhole R2 --percent half":  `--percent "half" is not valid; use a number`,
		"lab blackhole R2 --delay 200":     `--delay "200" is not valid; use a time with its unit`,
		"lab blackhole R2 --corrupt=maybe": "give the flag with no value",
		"lab blackhole R2 --port":          "--port needs a value; write --port PORT",
		"lab blackhole R2 --precent 3":     `unknown flag "--precent"; did you mean "--percent"?`,
		"lab cut R1 B1 -silent":            `unknown flag "-silent"; did you mean "--silent"?`,
		"lab exec bob ping -c1 alice":      `put "--" before that`,
		"lab exec bob":                     "write nira lab exec NODE -- COMMAND",
		"ping alice -c x":                  `--count "x" is not valid`,
		"sim generate 10 --seed -1":        "use a whole number from 0",
		"sim file --budget x":              `--budget "x" is not valid; write "all"`,
		"stauts":                           `unknown command "stauts"; did you mean "status"?`,
		"version":                          `did you mean "--version"?`,
		"keys shov":                        `did you mean "show"?`,
		"nrls enrole x":                    `did you mean "enrol"?`,
		"interior xyzzy":                   `unknown command "xyzzy"; see "nira interior --help"`,
		"help lab xyzzy":                   `unknown command "xyzzy"; see "nira lab --help"`,
		"completion xyzzy":                 `unknown command "xyzzy"`,
		"counters --csv --json":            "give only one of --csv and --json",
		"keys create k --tsig a --root b":  "give only one of --tsig and --root",
		"demo --listen :0":                 "--listen goes with --web",
		"check none.yaml":                  "no such file or directory; check the path",
		"check .":                          "is a directory; name a file in it",
		"agent --config none.yaml":         `write one with "nira init agent"`,
		"border --config none.yaml":        `write one with "nira init border"`,
		"nrls --config none.yaml":          `write one with "nira init nrls"`,
	} {
		if out, err := typed(t, line); err == nil || !strings.Contains(out, want) || strings.Count(out, "\n") != 1 {
			t.Errorf("nira %s gives %q, want a failure with %q", line, out, want)
		}
	}
}

func TestNumbersAreReadAsPeopleWriteThem(t *testing.T) {
	for _, c := range [][4]string{
		{"lab blackhole", "percent", "30%", "30"},
		{"lab blackhole", "percent", "0.5", "0.5"},
		{"tunnel invite", "loss-limit", "25 %", "25"},
		{"keys issue", "days", "010", "10"},
		{"sim", "seed", "09", "9"},
		{"ping", "count", "-010", "-10"},
	} {
		command, _, _ := program().Find(strings.Fields(c[0]))
		if err := command.ParseFlags([]string{"--" + c[1], c[2]}); err != nil || command.Flag(c[1]).Value.String() != c[3] {
			t.Errorf("%v: got %s, %v", c, command.Flag(c[1]).Value, err)
		}
	}
}

func TestHelpHasOneWordForEachKindOfValue(t *testing.T) {
	unwanted := regexp.MustCompile(`^([a-z0-9]+|FOLDER|PATH|ADDRESS|DEVICE)$`)
	for _, c := range everyCommand(program()) {
		c.LocalFlags().VisitAll(func(f *pflag.Flag) {
			if placeholder, _ := pflag.UnquoteUsage(f); unwanted.MatchString(placeholder) {
				t.Errorf("%s --%s takes %s; write such as N, TIME, DIR, FILE, ADDR or INTERFACE", c.CommandPath(), f.Name, placeholder)
			}
		})
		if strings.Contains(c.UseLine(), "COMMAND [flags]") {
			t.Errorf("%q has flags where COMMAND would get them", c.UseLine())
		}
	}
}

func TestWhatWritesAFileReportsInJSONToo(t *testing.T) {
	key := filepath.Join(t.TempDir(), "tsig.key")
	for line, name := range map[string]string{"sim generate 10": "relationships", "keys create --tsig a.test " + key: "file"} {
		var reported map[string]string
		out, _ := typed(t, line+" --json")
		if err := json.Unmarshal([]byte(out), &reported); err != nil || reported[name] == "" {
			t.Errorf("nira %s --json gives %q", line, out)
		}
	}
}

func TestCheckSaysWhatAFileIs(t *testing.T) {
	t.Chdir(t.TempDir())
	for text, want := range map[string]string{
		"profiles: {a: {redundant: true}}":                                    "a policy of 1 profile\n",
		"{program: p, instances: {all: {classes: {a: {}, b: {}}}}}":           "of 2 classes and 0 applets",
		"$ORIGIN nira.test.\n@ SOA ns hostmaster 1 3600 600 604800 5\n":       "check the configuration that names it",
		"domains: {A: {core: true}}\nhosts: {x: {domain: A}, y: {domain: A}}": "1 domain, 2 hosts and",
	} {
		testbed.Write(t, "file", text)
		out, _ := typed(t, "check file")
		testbed.Contains(t, out, want)
	}
}

func TestAnAgentIsNotReloaded(t *testing.T) {
	socket := filepath.Join(t.TempDir(), "sock")
	listener, err := net.Listen("unix", socket)
	if err != nil {
		t.Fatal(err)
	}
	agent := http.NewServeMux()
	agent.HandleFunc("GET /v1/status", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, `{"role": "agent"}`) })
	server := &httptest.Server{Listener: listener, Config: &http.Server{Handler: agent}}
	server.Start()
	defer server.Close()
	out, _ := typed(t, "reload --socket "+socket)
	testbed.Contains(t, out, "an agent has no reload; restart it")
}
