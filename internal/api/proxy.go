package api

import (
	"encoding/json"
	"io"
	"log"
	"net/http"
	"net/http/httputil"
)

// Proxy passes requests on to the daemon, with this process's rights. If no daemon
// answers, the status is 502.
func (c *Client) Proxy() http.Handler {
	return &httputil.ReverseProxy{
		Transport: c.http.Transport, FlushInterval: -1,
		ErrorLog: log.New(io.Discard, "", 0), // it would tell of each stream that ends
		Rewrite:  func(r *httputil.ProxyRequest) { r.Out.URL.Scheme, r.Out.URL.Host = "http", "nira" },
		ErrorHandler: func(w http.ResponseWriter, _ *http.Request, err error) {
			w.Header().Set("Content-Type", "application/json")
			w.WriteHeader(http.StatusBadGateway)
			_ = json.NewEncoder(w).Encode(Error{Message: c.absent(err).Error()}) // the reader may have gone
		},
	}
}
