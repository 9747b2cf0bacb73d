package desktop

import (
	"fmt"
	"net/http"
	"time"
)

// forgotten is how long a page may go without asking. A hidden tab asks once a minute.
const forgotten = time.Hour

// Open shows an address in the user's browser, which outlives us.
func Open(url string) error {
	opener := openerOf(url)
	if err := opener.Start(); err != nil {
		return fmt.Errorf("opening the browser: %w; %s", err, openerHint)
	}
	go func() { _ = opener.Wait() }() // it may run as long as the browser does
	return nil
}

// WhileUsed calls stop once nothing has asked for long, since a launcher's command has no terminal to end it from.
func WhileUsed(handler http.Handler, stop func()) http.Handler {
	timer := time.AfterFunc(forgotten, stop)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		timer.Reset(forgotten)
		handler.ServeHTTP(w, r)
	})
}
