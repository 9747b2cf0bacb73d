package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"testing"

	"github.com/nira/nira/internal/testbed"
	"github.com/nira/nira/internal/testbed/browser"
)

// This file is what the tests of the page share.

// page is a tab whose test fails at any console error, but for the requests that it expects to fail.
type page struct {
	*browser.Tab
	t       *testing.T
	url     string
	refused *regexp.Regexp
}

// serve runs a command until the test ends, and returns the address that it prints.
func serve(t *testing.T, command *exec.Cmd) (url string, stop func() error) {
	url, stop, err := browser.Serve(command)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := stop(); err != nil {
			t.Error(err)
		}
	})
	return url, stop
}

func browse(t *testing.T, command *exec.Cmd) *page {
	testbed.Need(t, "chromium")
	p := &page{t: t, refused: regexp.MustCompile(`^$`)}
	p.url, _ = serve(t, command)
	var err error
	p.Tab, err = browser.Open(t.Context())
	p.must(err)
	t.Cleanup(func() {
		for _, message := range p.Errors() {
			if !p.refused.MatchString(message) {
				t.Errorf("the console says: %s", message)
			}
		}
		p.Close()
	})
	p.visit("")
	return p
}

func (p *page) must(err error) {
	p.t.Helper()
	if err != nil {
		p.t.Fatal(err)
	}
}

func (p *page) visit(place string) { p.t.Helper(); p.must(p.Go(p.url + "#" + place)) }

func (p *page) until(expression string) {
	p.t.Helper()
	_, err := p.Until(expression)
	p.must(err)
}

// shows waits for an element that has each text.
func (p *page) shows(selector string, texts ...string) {
	p.t.Helper()
	for _, text := range append(texts, "") {
		p.until(fmt.Sprintf("find(%q, %q)", selector, text))
	}
}

func (p *page) lacks(selector string) { p.t.Helper(); p.until(fmt.Sprintf("!find(%q)", selector)) }

func (p *page) click(selector, text string) { p.t.Helper(); p.must(p.Click(selector, text)) }

func (p *page) keys(keys string) { p.t.Helper(); p.must(p.Keys(keys)) }

// fill replaces what a field has.
func (p *page) fill(selector, text string) {
	p.t.Helper()
	p.click(selector, "")
	p.until(fmt.Sprintf("document.activeElement.matches(%q) && !document.activeElement.select()", selector))
	p.keys(text)
}

// lights waits until just these links are lit.
func (p *page) lights(links string) {
	p.t.Helper()
	p.until(fmt.Sprintf(`[...document.querySelectorAll(".edge.lit:not(.lan)")].map((e) => e.dataset.id).sort().join() === %q`, links))
}

// flaws lists labels that overlap or leave their boxes, a page wider than its window, and
// anything that came from elsewhere.
const flaws = `new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done))).then(() => {
	const found = [], box = (e) => e.getBoundingClientRect();
	for (const svg of document.querySelectorAll("svg")) {
		const labels = [...svg.querySelectorAll("text")].map((e) => [e, box(e)]);
		labels.forEach(([a, p], i) => {
			for (const [b, q] of labels.slice(0, i)) {
				const signs = a.closest(".overlay") && b.closest(".overlay");
				if (!signs && p.left < q.right && q.left < p.right && p.top < q.bottom && q.top < p.bottom) found.push(a.textContent + " overlaps " + b.textContent);
			}
			if (a.parentNode.matches(".vertex") && p.width > box(a.previousSibling).width) found.push(a.textContent + " leaves its box");
		});
	}
	if (document.documentElement.scrollWidth > innerWidth) found.push("the page scrolls sideways");
	return found.concat(performance.getEntriesByType("resource").map((r) => r.name).filter((name) => !name.startsWith(location.origin)));
})`

// looksRight checks a view on a phone and a desktop. With SCREENSHOTS set, it saves them in that folder.
func (p *page) looksRight(name string) {
	p.t.Helper()
	for _, dress := range []struct {
		name  string
		width int64
		dark  bool
	}{{"phone", 375, false}, {"dark", 1280, true}, {"light", 1280, false}} {
		p.must(p.Dress(dress.width, dress.dark))
		if found, err := browser.Run[[]string](p.Tab, flaws); err != nil || len(found) > 0 {
			p.t.Errorf("%s, %s: %q %v", name, dress.name, found, err)
		}
		if folder := os.Getenv("SCREENSHOTS"); folder != "" {
			image, err := p.Screenshot()
			p.must(err)
			p.must(os.WriteFile(filepath.Join(folder, name+"-"+dress.name+".png"), image, 0o644))
		}
	}
}
