package e2e

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/chromedp/chromedp/kb"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/stream"
	"github.com/nira/nira/internal/testbed"
	"github.com/nira/nira/internal/testbed/browser"
)

// The links of two routes, as the map names them.
const peeringLinks, viaR1Links = "n1 r2,n3 r3,r2 r3", "b1 r1,b1 r3,n1 r1,n3 r3"

func (n internet) browse(node addressing.Domain) *page {
	return browse(n.t, exec.Command(program, "web", "--socket", n.Socket(node)))
}

func route(path string) string { return fmt.Sprintf("button.route[data-path=%q]", path) }

func TestAClickMovesPacketsAndACutMovesTheMap(t *testing.T) {
	n := echoing(t, "")
	talk, p := n.socat("", "TCP6"), n.browse("bob")
	p.shows(".routes", "Type a name")
	p.fill(".picker input", "alice\r")
	p.lights(peeringLinks)
	p.shows(".route", "latency", "loss", "cost")
	p.shows(".routes", "Its key is validated by DNSSEC")
	p.shows("[aria-label=Peers]", alice, "N1 › R2 › R3 › N3")

	// This route has every domain of the peering's, so only an exact choice tells them apart.
	p.click(route("N1 R2 B1 R3 N3"), "")
	p.lights("b1 r2,b1 r3,n1 r2,n3 r3")
	n.through("B1", "R1", stream.Port, talk.echoes)
	p.click(route(viaR1), "")
	p.lights(viaR1Links)
	n.through("R1", "R2", stream.Port, talk.echoes)

	n.lab("cut R1 B1")
	p.shows(`.edge.down[data-id="b1 r1"]`)
	p.lights(peeringLinks)
	p.shows(".moves .failure", "N1 › R2 › R3 › N3")
	p.shows(".chart .move.failure")
	p.shows(route(viaR1), "down")
	n.through("R2", "R1", stream.Port, talk.echoes)
	p.looksRight("host")

	n.lab("heal")
	p.lights(viaR1Links)
	n.lab("blackhole R1")
	p.shows(`.edge.doubt[data-id="b1 r1"]`)
	n.lab("heal")

	// From here on, only keys. B1 is the map's first stop.
	p.click("button", "Automatic")
	p.shows(".routes", "The agent is choosing")
	p.click(".picker input", "")
	for range 3 { // Show, the known name, and the map
		p.keys("\t")
	}
	p.shows(`.vertex:focus`, "B1")
	p.keys(kb.ArrowRight)
	p.shows(`.vertex:focus`, "B2")
	p.keys("\r")
	p.shows("button:focus", "Prefer")
	p.keys("\r")
	p.shows(`.edge.lit[data-id="b2 r3"]`)
	n.through("B2", "N2", stream.Port, talk.echoes)
	p.keys("\t\r")
	p.shows(".vertex.down", "avoided")
	p.shows(route("N1 R2 B1 B2 R3 N3"), "forbidden")
	testbed.Contains(t, n.on("bob", "nira routes alice"), "(avoid B2)")
	p.keys(kb.Escape)
	p.shows(`.vertex:focus`, "B2")
}

func TestProfilesAreEditedWithAPreview(t *testing.T) {
	n := echoing(t, example)
	n.setPolicy("bob", "  # Keep me.\n  calls: {order: [latency]}\n")
	p := n.browse("bob")
	p.refused = regexp.MustCompile(`status of 409 .*/profiles/`)
	p.visit("name=alice")
	p.lights(peeringLinks)
	p.shows(".profiles", "calls", "by latency")
	p.click("button", "New profile")
	p.fill("[name=Name]", "thrifty")
	p.fill(`[name="Require tags"]`, "cheap")
	p.shows(".preview", "allows 2 of 5", "This profile requires the tag cheap")
	p.shows(".preview .active", "N1 › R1 › B1 › R3 › N3")
	p.looksRight("profile")
	p.fill("[name=Ports]", "echo\r")
	p.shows(".editor .problem", "tcp/22")
	p.fill("[name=Ports]", fmt.Sprint("tcp/", stream.Port, "\r"))
	p.lacks(".editor")
	n.through("R1", "R2", stream.Port, n.socat("", "TCP6").echoes)
	p.shows("[aria-label=Peers]", "thrifty", "N1 › R1 › B1 › R3 › N3")

	// The name's standing rule holds beside a profile, and an edit by hand is never overwritten.
	n.on("bob", "nira use alice --avoid B2")
	p.click(`[aria-label="Edit calls"]`, "")
	p.shows(".preview", "allows 3 of 5")
	text, _ := os.ReadFile(n.Path("bob", "policy.yaml"))
	testbed.Write(t, n.Path("bob", "policy.yaml"), strings.Replace(string(text), "latency", "hops", 1))
	p.click("button", "Save")
	p.shows(".editor .problem", "has changed in the file")
	p.shows(".profiles td", "by hops")
	p.click(`[aria-label="Edit calls"]`, "")
	p.click("button", "Delete")
	p.click("button", "Really delete")
	p.lacks(`[aria-label="Edit calls"]`)
	text, _ = os.ReadFile(n.Path("bob", "policy.yaml"))
	if want := fmt.Sprintf("profiles:\n  # Keep me.\n  # (That profile has been deleted.)\n\n  thrifty:\n    match: {ports: [tcp/%d]}\n    require: {tags: [cheap]}\n", stream.Port); string(text) != want {
		t.Errorf("the file is:\n%s", text)
	}
}

func TestInRedundantModeAClickPicksOneOfTheTwo(t *testing.T) {
	n := start(t, example)
	n.on("bob", "nira use alice --redundant")
	p := n.browse("bob")
	p.visit("name=alice")
	p.click(route("N1 R2 B1 B2 R3 N3"), "")
	p.shows(route("N1 R2 B1 B2 R3 N3"), "in use")
	p.shows(route(viaR1), "in use")
	p.shows(".reading", "ms")
	n.lab("cut R1 B1")
	p.shows(".moves .failure", "N1 › R2 › R3 › N3") // by TIPP's word, or sooner by probes
}

func TestThePageShowsSuspicionAndSealing(t *testing.T) {
	n := echoing(t, example)
	p := n.browse("bob")
	p.visit("name=alice")
	p.lights(peeringLinks)
	call := n.flow(stream.Video)
	n.lab("blackhole R2 --port udp/7000")
	p.lights(viaR1Links)
	call.Stop(0)
	p.shows(route(peering)+" .badge", "suspect")
	p.shows(route(peering), "suspicion", "It passes probes")
	p.shows(`.vertex.doubt[data-id="r2"]`, "suspected")
	p.shows(`.edge.doubt[data-id="r2 r3"]`, "suspected")
	p.lacks(".lit.doubt")
	p.looksRight("suspicion")

	// Only the list of peers can show what the other end has asked for.
	p.lacks("[aria-label=Peers] .tag")
	n.on("alice", "nira use bob --sealed")
	p.shows("[aria-label=Peers] .tag", "sealed")
	p.looksRight("sealed")
}

func TestThePageSaysWhatToDoAndReconnects(t *testing.T) {
	n := start(t, example)
	n.lab("kill bob")
	p := n.browse("bob")
	p.refused = regexp.MustCompile(`status of (404|502) |ERR_INCOMPLETE_CHUNKED_ENCODING`)
	p.shows(".outage", "The daemon is not running", `start "nira agent"`)
	p.looksRight("outage")
	n.lab("start bob")
	p.shows(".vertex", "N1")
	p.fill(".picker input", "alcie\r")
	p.shows(".routes .problem", "alcie.nira.test")
	p.looksRight("unknown")
	p.fill(".picker input", "alice\r")
	p.shows(".reading", "ms")
	n.lab("kill bob")
	p.shows(".outage", "from before")
	p.shows(".chart", "stopped")
	n.lab("start bob")
	p.lacks(".outage")
	p.shows(".chart", "now")
}

func TestABorderExplainsALookup(t *testing.T) {
	n := start(t, "")
	p := n.browse("R2")
	p.refused = regexp.MustCompile(`status of 400 .*/lookup`)
	p.shows("[aria-label=Allocations]", "N1", "N2")
	for _, table := range []string{"Uphill", "Downhill", "Bridge"} {
		p.shows("[aria-label="+table+"] code", "/")
	}
	pair := n.routes("bob", alice)[0]
	p.fill("[name=src]", pair.Src.String())
	p.fill("[name=dst]", "alice\r")
	p.shows(".lookup .problem", "not an IPv6 address")
	p.fill("[name=dst]", pair.Dst.String()+"\r")
	p.shows(".lookup", "downhill", "uphill", "bridge", "Forwarded to R3", "Accepted only from N1")
	p.shows("[aria-label=Bridge] mark")
	n.lab("cut R2 B1")
	p.shows("[aria-label=Neighbours] .badge.down")
	p.shows(`.edge.down[data-id="b1 r2"]`)
	p.looksRight("border")
	testbed.Contains(t, n.on("R2", fmt.Sprint("nira lookup ", pair.Dst, " ", pair.Src)), "1. downhill", "Forwarded to N1.")
}

func TestANameServerIsSearchedAndStrangersTextStaysText(t *testing.T) {
	n := start(t, example)
	text, _ := os.ReadFile(n.Path("nrls1", "zone"))
	const markup = "<img/src=x/onerror=alert>"
	testbed.Write(t, n.Path("nrls1", "zone"), fmt.Sprintf("%s%s TXT \"%[2]s\"\n", text, markup))
	n.on("nrls1", "nira nrls reload")
	p := n.browse("nrls1")
	p.shows("[aria-label=Zones]", "nira.test", "primary")
	p.shows(".names td", markup, "R2 ═ R3 › N3", "left")
	p.lacks("main img")
	p.looksRight("names")
	for search, want := range map[string]string{"B2/r3/n3": "_nira.alice.nira.test.,_nira.n3.nira.test.", "bob.NIRA": "bob.nira.test.,_nira.bob.nira.test.", n.routes("bob", alice)[0].Src.String(): "_nira.bob.nira.test."} {
		p.fill("[type=search]", search)
		p.until(fmt.Sprintf(`[...document.querySelectorAll(".names tbody th")].map((e) => e.textContent).join() === %q`, want))
	}
}

func TestAnotherSiteCanNeitherReadNorChange(t *testing.T) {
	n := start(t, example)
	p := n.browse("bob")
	p.refused = regexp.MustCompile(`status of 403 |CORS policy|ERR_FAILED|ERR_BLOCKED_BY_RESPONSE|frame-ancestors`)
	p.shows(".vertex", "N1")
	ours, _ := url.Parse(p.url)
	other := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "<!doctype html><p>Another site") }))
	defer other.Close()
	// Even with the token, from another port of this host, or from another host.
	for _, site := range []string{other.URL, strings.Replace(other.URL, "127.0.0.1", "other.test", 1)} {
		p.must(p.Go(site))
		read, err := browser.Run[[]string](p.Tab, fmt.Sprintf(`Promise.all([
			fetch("%[1]s/status?%[2]s"), fetch("%[1]s/status?%[2]s", {mode: "no-cors"}),
			fetch("%[1]s/choices/alice?%[2]s", {method: "PUT", body: '{"via": ["R1"]}'}),
		].map((asked) => asked.then((r) => r.text(), () => "")))`, "http://"+ours.Host+"/v1", ours.RawQuery))
		if err != nil || strings.Join(read, "") != "" || len(n.status("bob").Choices) > 0 {
			t.Errorf("%s got %q, %v", site, read, err)
		}
	}
	_ = p.Go(strings.Replace(p.url, "127.0.0.1", "rebound.test", 1)) // whose status is an error
	p.shows("body", "does not go by that name")
}
