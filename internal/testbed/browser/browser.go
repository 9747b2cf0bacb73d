// Package browser drives Chromium, for the tests and the bench.
package browser

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/chromedp/cdproto/cdp"
	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/cdproto/input"
	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"
)

// patience only catches a hang.
const patience = 3 * time.Minute

// Tab is a browser with one tab.
type Tab struct {
	ctx   context.Context
	Close func()

	mu     sync.Mutex
	errors []string
}

// Open starts a browser that reaches only loopback. Every name under .test leads there.
func Open(ctx context.Context) (*Tab, error) {
	options := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.DisableGPU, chromedp.Flag("disable-component-update", true),
		chromedp.Flag("host-resolver-rules", "MAP *.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"), chromedp.StartTimeout(patience))
	if os.Geteuid() == 0 {
		options = append(options, chromedp.NoSandbox) // it refuses root otherwise
	}
	ctx, stopBrowser := chromedp.NewExecAllocator(ctx, options...)
	ctx, closeTab := chromedp.NewContext(ctx)
	t := &Tab{ctx: ctx, Close: func() { closeTab(); stopBrowser() }}
	messages := chromedp.Console(ctx)
	go func() {
		for m, err := range messages {
			if err != nil {
				return
			} else if m.Type == chromedp.ConsoleError || m.Type == chromedp.ConsoleException {
				t.mu.Lock()
				t.errors = append(t.errors, fmt.Sprintf("%s (%s:%d)", m.Text, m.URL, m.Line+1))
				t.mu.Unlock()
			}
		}
	}()
	if err := t.Dress(1280, false); err != nil {
		t.Close()
		return nil, fmt.Errorf("starting Chromium: %w", err)
	}
	return t, nil
}

// Errors returns the console's.
func (t *Tab) Errors() []string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.errors
}

// Dress sets the window's width, and whether the desktop is dark.
func (t *Tab) Dress(width int64, dark bool) error {
	scheme := &emulation.MediaFeature{Name: "prefers-color-scheme", Value: "light"}
	if dark {
		scheme.Value = "dark"
	}
	_, err := chromedp.Call(t.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{Features: []*emulation.MediaFeature{scheme}})
	return errors.Join(err, chromedp.Do(t.ctx, chromedp.EmulateViewport(width, 900)))
}

// Go loads an address.
func (t *Tab) Go(url string) error {
	return chromedp.Do(t.ctx, chromedp.Navigate("about:blank"), chromedp.Navigate(url))
}

// Keys presses keys.
func (t *Tab) Keys(keys string) error {
	return chromedp.Do(t.ctx, chromedp.Func(func(ctx context.Context, target *chromedp.Target) error {
		for _, key := range keys {
			// The library sends a key's character apart from its press. No keyboard does, and
			// it would land wherever the press has moved the focus.
			events := kb.Encode(key)
			if len(events) == 3 {
				events[0].Text = events[1].Text
				events = slices.Delete(events, 1, 2)
			}
			for _, e := range events {
				if _, err := cdp.Call(ctx, target, input.DispatchKeyEvent, *e); err != nil {
					return err
				}
			}
		}
		return nil
	}))
}

// Screenshot returns the whole page, as PNG.
func (t *Tab) Screenshot() ([]byte, error) { return chromedp.Run(t.ctx, chromedp.FullScreenshot(100)) }

// Run returns the value of some JavaScript, once that has settled.
func Run[T any](t *Tab, script string) (T, error) {
	return chromedp.Run(t.ctx, chromedp.Evaluate[T](script, chromedp.EvalAwaitPromise))
}

// Until returns when an expression is first true in a frame, by the browser's clock.
// In it, find(SELECTOR, TEXT) is the first such element that has the text.
func (t *Tab) Until(expression string) (time.Time, error) {
	ms, err := Run[float64](t, fmt.Sprintf(`new Promise((resolve, reject) => {
		const find = (selector, text = "") => [...document.querySelectorAll(selector)].find((e) => e.textContent.includes(text));
		const end = Date.now() + %d;
		const look = () => {
			if (%s) requestAnimationFrame(() => resolve(performance.timeOrigin + performance.now()));
			else if (Date.now() > end) reject(new Error("never true; the page says: " + document.body.innerText));
			else requestAnimationFrame(look);
		};
		look();
	})`, patience.Milliseconds(), expression))
	if err != nil {
		return time.Time{}, fmt.Errorf("%s: %w", expression, err)
	}
	return time.UnixMicro(int64(1000 * ms)), nil
}

// Click presses the mouse on the first such element that has a text, where nothing covers
// it. If the page has moved meanwhile, or has given the element another text, the click is swallowed, and it aims again.
func (t *Tab) Click(selector, text string) error {
	for range 10 {
		if _, err := t.Until(fmt.Sprintf(aim, selector, text)); err != nil {
			return err
		}
		at, err := Run[[2]float64](t, "[aim.x, aim.y]")
		if err == nil {
			err = chromedp.Do(t.ctx, chromedp.MouseClickXY(at[0], at[1]))
		}
		if hit, hitErr := Run[bool](t, "aim.hit === true"); hit || err != nil || hitErr != nil {
			return errors.Join(err, hitErr)
		}
	}
	return fmt.Errorf("%s keeps moving", selector)
}

const aim = `(() => {
	const text = %[2]q, e = find(%[1]q, text), line = e?.querySelector("path");
	e?.scrollIntoView({block: "nearest", inline: "nearest"});
	const box = e?.getBoundingClientRect();
	const along = (share) => line.getPointAtLength(share * line.getTotalLength()).matrixTransform(line.getScreenCTM());
	const points = !e ? [] : line ? [0.5, 0.3, 0.7, 0.15, 0.85].map(along) : [{x: box.x + box.width / 2, y: box.y + box.height / 2}];
	window.judge ??= addEventListener("click", (click) => {
		if (!aim?.target || aim.hit !== undefined || (aim.hit = aim.target.contains(click.target) && aim.target.textContent.includes(aim.text))) return;
		click.preventDefault();
		click.stopPropagation();
	}, true) ?? true;
	window.aim = points.find(({x, y}) => e.contains(document.elementFromPoint(x, y)));
	return aim && Object.assign(aim, {target: e, text}).target;
})()`

// Serve starts a command that prints a page's address, and returns that and what ends it.
func Serve(command *exec.Cmd) (url string, stop func() error, err error) {
	var complaints bytes.Buffer
	command.Stderr = &complaints
	out, err := command.StdoutPipe()
	if err == nil {
		err = command.Start()
	}
	if err != nil {
		return "", nil, err
	}
	stop = sync.OnceValue(func() error {
		_ = command.Process.Signal(syscall.SIGINT) // it may have ended
		if err := command.Wait(); err != nil {
			return fmt.Errorf("%s: %w: %s", command, err, &complaints)
		}
		return nil
	})
	if url, _ = bufio.NewReader(out).ReadString('\n'); !strings.HasPrefix(url, "http://") {
		return "", nil, errors.Join(fmt.Errorf("%s printed %q", command, url), stop())
	}
	return strings.TrimSpace(url), stop, nil
}
