package e2e

import (
	"bufio"
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"mime"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/testbed"
)

// described checks requests and their answers against the description.
type described struct {
	*openapi3.T
	t       *testing.T
	servers map[string]string // by role, or by a simulated node's name
	untried map[*openapi3.Operation]string
}

// closed makes a schema refuse the keys that it does not list.
func closed(s *openapi3.SchemaRef) {
	if s == nil {
		return
	} else if s.Value.Type.Is("object") && s.Value.AdditionalProperties.Schema == nil {
		s.Value.AdditionalProperties.Has = new(false)
	}
	for _, inner := range append(slices.Collect(maps.Values(s.Value.Properties)), s.Value.Items) {
		closed(inner)
	}
}

func (d described) conforms(what string, content openapi3.Content, kind string, body []byte) {
	d.t.Helper()
	media := content[kind]
	if media == nil {
		d.t.Errorf("%s is %s, which is not described: %.200s", what, kind, body)
	} else if media.Schema != nil {
		closed(media.Schema)
		if err := media.Schema.Value.VisitJSON(decode[any](d.t, string(body))); err != nil {
			d.t.Errorf("%s: %.600v", what, err)
		}
	}
}

// ask returns an answer, or the first lines of a stream once it has called each function.
func (d described) ask(server string, status int, request, body string, meanwhile ...func()) string {
	d.t.Helper()
	method, target, _ := strings.Cut(request, " ")
	r, _ := http.NewRequestWithContext(d.t.Context(), method, d.servers[server]+target, strings.NewReader(body))
	response, err := http.DefaultClient.Do(r)
	if err != nil {
		d.t.Fatal(err)
	}
	defer response.Body.Close()
	path, _, _ := strings.Cut(regexp.MustCompile(`^/v1/nodes/\w+`).ReplaceAllString(target, "/v1"), "?")
	item := d.Paths.Value(path)
	if item == nil {
		item = d.Paths.Value(filepath.Dir(path) + "/{name}")
	}
	operation := item.GetOperation(method)
	if status == http.StatusOK {
		delete(d.untried, operation)
		if strings.HasPrefix(target, "/v1/nodes/") {
			delete(d.untried, d.Paths.Value("/v1/nodes/{node}/{request}").GetOperation(method))
		}
		if json.Valid([]byte(body)) {
			d.conforms("the body of "+request, operation.RequestBody.Value.Content, "application/json", []byte(body))
		}
	}
	for key := range r.URL.Query() {
		if operation.Parameters.GetByInAndName("query", key) == nil {
			d.t.Errorf("%s: %s is not described", request, key)
		}
	}
	answer := operation.Responses.Status(status)
	if answer == nil {
		answer = operation.Responses.Default()
	}
	kind, _, _ := mime.ParseMediaType(response.Header.Get("Content-Type"))
	var parts [][]byte
	if kind == "application/x-ndjson" {
		for _, f := range meanwhile {
			f()
		}
		for lines := bufio.NewScanner(response.Body); (len(meanwhile) == 0 || len(parts) == 0) && lines.Scan(); {
			parts = append(parts, slices.Clone(lines.Bytes()))
		}
	} else {
		whole, _ := io.ReadAll(response.Body)
		parts = append(parts, whole)
	}
	if response.StatusCode != status || len(parts) == 0 {
		d.t.Fatalf("%s on %s: %s: %s", request, server, response.Status, parts)
	}
	for _, part := range parts {
		d.conforms("the answer to "+request, answer.Value.Content, kind, part)
	}
	return string(bytes.Join(parts, nil))
}

// expectRequests compares what a role serves with what has its tag.
func (d described) expectRequests(role string) {
	var want []string
	for path, item := range d.Paths.Map() {
		for method, operation := range item.Operations() {
			if slices.Contains(operation.Tags, role) || slices.Contains(operation.Tags, "all") {
				want = append(want, method+" "+path)
			}
		}
	}
	got := decode[api.Index](d.t, regexp.MustCompile(`/[:*](\w+)`).ReplaceAllString(d.ask(role, http.StatusOK, "GET /v1/requests", ""), "/{$1}")).Requests
	slices.Sort(want)
	if slices.Sort(got); !slices.Equal(got, want) {
		d.t.Errorf("%s serves\n%q, and is described with\n%q", role, got, want)
	}
}

func TestTheDescriptionMatchesEveryServer(t *testing.T) {
	n := start(t, withTransit()+"links: [{between: [R2, N1], rate: 1gbit}]\n")
	d := described{t: t, servers: map[string]string{}, untried: map[*openapi3.Operation]string{}}
	add := func(role string, handler http.Handler) {
		server := httptest.NewServer(handler)
		t.Cleanup(server.Close)
		d.servers[role] = server.URL
	}
	for role, node := range map[string]addressing.Domain{"agent": "bob", "border": "R2", "customer": "N3", "nrls": "nrls1"} {
		add(role, n.Client(node).Proxy())
	}
	relationships := filepath.Join(t.TempDir(), "internet.txt")
	testbed.Write(t, relationships, nira("sim", "generate", "100").succeeds(t))
	for role, command := range map[string]*exec.Cmd{
		"lab": n.labCommand("web"), "sim": exec.Command(program, "sim", "--web", "0"), "atlas": exec.Command(program, "sim", relationships, "--web", "0", "--runs", "0"),
	} {
		address, _ := serve(t, command)
		page, _ := url.Parse(address)
		add(role, &httputil.ReverseProxy{Rewrite: func(r *httputil.ProxyRequest) {
			r.SetURL(&url.URL{Scheme: "http", Host: page.Host})
			r.Out.Header.Set("Authorization", "Bearer "+page.Query().Get("token"))
		}})
	}
	served, _ := url.Parse(d.servers["agent"] + "/v1/openapi.yaml")
	var err error
	if d.T, err = openapi3.NewLoader().LoadFromURI(served); err != nil {
		t.Fatal(err)
	} else if err := d.Validate(t.Context()); err != nil {
		t.Fatal(err)
	}
	for path, item := range d.Paths.Map() {
		for method, operation := range item.Operations() {
			d.untried[operation] = method + " " + path
		}
	}
	d.exercise(n)
	d.exerciseTunnels(n)
	d.exerciseInterior()
	delete(d.servers, "customer")
	for role := range d.servers {
		d.expectRequests(role)
		d.ask(role, http.StatusOK, "GET /v1/status", "")
		d.ask(role, http.StatusOK, "GET /v1/openapi.yaml", "")
	}
	for _, request := range d.untried {
		t.Errorf("%s is described, and was not tried", request)
	}
}

// exerciseTunnels has N3 peer with a border that is not yet its neighbour.
func (d described) exerciseTunnels(n internet) {
	const ok = http.StatusOK
	n.on("N3", "ip link add wan up type veth peer name wan netns "+string(n.Namespace("R1")))
	n.on("N3", "ip address add 192.0.2.2/24 dev wan")
	n.on("R1", "ip address add 192.0.2.1/24 dev wan")
	n.on("R1", "ip link set wan up")
	invitation := strings.TrimSpace(n.on("R1", "nira tunnel invite N3 --peer --protected"))
	d.ask("customer", ok, "POST /v1/tunnels", fmt.Sprintf(`{"invitation": %q, "addresses": ["192.0.2.1"]}`, invitation))
	n.until("the tunnel is up", func() bool { return strings.Contains(d.ask("customer", ok, "GET /v1/tunnels", ""), `"state":"up"`) })
	d.ask("customer", ok, "DELETE /v1/tunnels/R1", "")
	d.ask("border", ok, "POST /v1/invitations", `{"name": "N9", "relationship": "customer", "addresses": ["::1"], "lifetime": "1m", "cost": 2, "tags": ["a"]}`)
	d.ask("border", ok, "GET /v1/tunnels", "")
	d.ask("border", http.StatusBadRequest, "POST /v1/tunnels", `{"invitation": "none"}`)
	d.ask("border", http.StatusNotFound, "DELETE /v1/tunnels/nobody", "")
}

func (d described) exercise(n internet) {
	const rule = `"require": {"tags": ["cheap"]}, "prefer": {"domains": ["R1"]}, "avoid": {"domains": ["R9"]}, "max_cost": 9, "order": ["cost"], "redundant": true`
	const ok = http.StatusOK
	port := n.dial("bob", "udp6", n.resolve("bob", alice), 9).LocalAddr().(*net.UDPAddr).Port
	d.ask("agent", ok, "GET /v1/events", "", func() { n.on("bob", "nira routes alice"); n.on("bob", "nira use alice --route N1,R1,B1,B2,R3,N3") })
	d.ask("nrls", ok, "PUT /v1/backup", d.ask("nrls", ok, "GET /v1/backup", ""))
	n.edit("R2", func(text string) string { return text + "tags: [new]\n" })
	for _, c := range []struct {
		server        string
		status        int
		request, body string
	}{
		{"agent", ok, "GET /metrics", ""},
		{"agent", ok, "GET /v1/resolve/alice", ""},
		{"agent", http.StatusNotFound, "GET /v1/resolve/nobody", ""},
		{"agent", ok, "GET /v1/ping/alice?count=2&interval=1ms", ""},
		{"agent", ok, "PUT /v1/accepted/alice", "{}"},
		{"agent", ok, "GET /v1/traceroute/alice", ""},
		{"agent", ok, "PATCH /v1/exposure", `{"set": [{"port": "tcp/22", "from": ["N3"], "through": ["R2", "R3", "R9"], "gamma": 0.5}, {"port": "53", "block": true}]}`},
		{"agent", http.StatusPreconditionFailed, "PATCH /v1/exposure", `{"closed": true, "keep": {"src": "3fff:9::1", "dst": "3fff:1::1", "port": 23}}`},
		{"agent", ok, "GET /v1/exposure", ""},
		{"agent", ok, "GET /v1/exposure/explain?source=alice&port=22", ""},
		{"agent", http.StatusConflict, "PUT /v1/choices/alice", `{"route": ["N1", "N3"]}`},
		{"agent", http.StatusBadRequest, "PUT /v1/choices/alice", `{"avoyd": ["R2"]}`},
		{"agent", ok, "POST /v1/bindings", fmt.Sprintf(`{"rule": {"avoid": {"domains": ["R9"]}}, "protocol": "udp", "port": %d}`, port)},
		{"lab", ok, "PUT /v1/nodes/bob/profiles/work", `{"match": {"names": ["*"], "ports": ["22"], "users": ["root"], "cgroups": ["a"]}, ` + rule + "}"},
		{"lab", ok, "GET /v1/nodes/bob/profiles", ""},
		{"lab", ok, "GET /v1/nodes/bob/routes/alice?profile=work", ""},
		{"lab", ok, "POST /v1/nodes/bob/preview/alice", "{" + rule + "}"},
		{"lab", ok, "DELETE /v1/nodes/bob/profiles/work", ""},
		{"lab", http.StatusConflict, "DELETE /v1/nodes/bob/profiles/work", ""},
		{"lab", http.StatusNotFound, "GET /v1/nodes/nobody/status", ""},
		{"border", http.StatusBadRequest, "GET /v1/lookup?src=1.2.3.4", ""},
		{"border", ok, "GET /health", ""},
		{"border", ok, "GET /ready", ""},
		{"border", ok, "GET /v1/settings", ""},
		{"border", ok, "GET /v1/counters", ""},
		{"border", ok, "GET /v1/audit", ""},
		{"border", ok, "POST /v1/reload", ""},
		{"border", ok, "PUT /v1/drains/B1", ""},
		{"border", ok, "GET /v1/status", ""},
		{"border", ok, "DELETE /v1/drains/B1", ""},
		{"border", http.StatusNotFound, "PUT /v1/drains/nobody", ""},
		{"nrls", ok, "GET /health", ""},
		{"nrls", ok, "POST /v1/reload", ""},
		{"nrls", ok, "GET /v1/names?zone=nira.test&search=alice", ""},
		{"nrls", http.StatusBadRequest, "GET /v1/names?search=" + strings.Repeat("x", 256), ""},
		{"nrls", ok, "GET /v1/ds?zone=nira.test", ""},
		{"nrls", ok, "GET /v1/export?zone=nira.test", ""},
		{"nrls", ok, "PUT /v1/keys/carol.nira.test", `{"algorithm": "hmac-sha256.", "secret": "MDEyMzQ1Njc4OTAxMjM0NQ=="}`},
		{"nrls", ok, "DELETE /v1/keys/carol.nira.test", ""},
		{"atlas", ok, "GET /v1/networks?search=9", ""},
		{"atlas", ok, "GET /v1/networks/99", ""},
		{"atlas", http.StatusNotFound, "GET /v1/plots/prefixes.svg", ""},
		{"atlas", ok, "POST /v1/plots", ""},
	} {
		d.ask(c.server, c.status, c.request, c.body)
	}
	n.until("the plots are drawn", func() bool { return strings.Contains(d.ask("atlas", ok, "GET /v1/plots", ""), `"state":"done"`) })
	d.ask("atlas", ok, "GET /v1/plots/prefixes.svg", "")
	for _, server := range []string{"lab", "sim"} {
		d.ask(server, ok, "POST /v1/faults", `{"action": "cut", "nodes": ["R1", "B1"], "silent": false}`)
		d.ask(server, http.StatusConflict, "POST /v1/faults", `{"action": "cut", "nodes": ["R1", "N3"]}`)
		d.ask(server, ok, "GET /v1/internet", "")
		d.ask(server, ok, "PUT /v1/nodes/bob/choices/alice", `{"route": ["N1", "R2", "R3", "N3"], "via": ["R2"], "avoid": ["B2"]}`)
		for _, request := range []string{"bob/ping/alice?count=2&interval=1ms", "bob/status", "B1/status", "R2/lookup?src=3fff:1:2100::1&dst=3fff:2::1"} {
			d.ask(server, ok, "GET /v1/nodes/"+request, "")
		}
	}
}
