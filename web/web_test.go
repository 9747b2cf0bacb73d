package web

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
)

func start(t *testing.T, address string) *Server {
	s, err := Listen(address)
	if err != nil {
		t.Fatal(err)
	}
	go func() {
		_ = s.Serve(t.Context(), http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "the API") }))
	}()
	return s
}

func ask(t *testing.T, method, url string, headers ...string) (int, string) {
	r, _ := http.NewRequest(method, url, nil)
	for i := 0; i < len(headers); i += 2 {
		r.Header.Set(headers[i], headers[i+1])
	}
	r.Host = r.Header.Get("Host")
	response, err := http.DefaultClient.Do(r)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	body, _ := io.ReadAll(response.Body)
	return response.StatusCode, string(body)
}

func TestOnlyThePageItselfReachesTheAPI(t *testing.T) {
	s := start(t, "0")
	bearer := "Bearer " + s.guard.token
	for _, c := range []struct {
		request string
		headers []string
		want    int
	}{
		{"GET /", nil, 401},
		{"GET /?token=wrong", nil, 401},
		{"GET /?ticket=", nil, 401},
		{"GET /v1/status", nil, 401},
		{"GET /v1/status", []string{"Authorization", "Bearer "}, 401},
		{"GET /?token=" + s.guard.token, []string{"Sec-Fetch-Site", "cross-site"}, 200},
		{"GET /v1/status", []string{"Authorization", bearer, "Host", "LOCALHOST:9"}, 200},
		{"PUT /v1/choices/alice", []string{"Authorization", bearer, "Origin", s.origin(), "Sec-Fetch-Site", "same-origin"}, 200},
		{"PUT /v1/choices/alice", []string{"Authorization", bearer, "Origin", "http://127.0.0.1:9"}, 403},
		{"POST /v1/faults", []string{"Authorization", bearer, "Origin", "null"}, 403},
		{"GET /v1/status", []string{"Authorization", bearer, "Sec-Fetch-Site", "same-site"}, 403},
		{"GET /v1/status", []string{"Authorization", bearer, "Host", "localhost.other.test"}, 403},
		{"GET /page/main.js", []string{"Host", "other.test"}, 403},
		{"GET /v1/backup", []string{"Authorization", bearer}, 403},
		{"GET /v1/nodes/nrls1/backup", []string{"Authorization", bearer}, 403},
		{"GET /v1/routes/..%2Fbackup", []string{"Authorization", bearer}, 403},
		{"GET /v1/nodes/R2.a/interior/tables", []string{"Authorization", bearer}, 200},
		{"PUT /v1/interior/order", []string{"Authorization", bearer}, 403},
		{"POST /v1/bindings", []string{"Authorization", bearer}, 403},
	} {
		method, path, _ := strings.Cut(c.request, " ")
		if got, body := ask(t, method, s.origin()+path, c.headers...); got != c.want || got != http.StatusOK && (body == "the API" || strings.Contains(body, "<")) {
			t.Errorf("%s %q: %d, not %d: %s", c.request, c.headers, got, c.want, body)
		}
	}
}

func TestATicketWorksOnce(t *testing.T) {
	ticket := start(t, "0").Ticket()
	first, page := ask(t, http.MethodGet, ticket)
	if second, _ := ask(t, http.MethodGet, ticket); first != http.StatusOK || !strings.Contains(page, "main.js") || second != http.StatusUnauthorized {
		t.Errorf("got %d, then %d", first, second)
	}
}

func TestAnAddressWithNoHostIsOnLoopback(t *testing.T) {
	for _, address := range []string{"", "0", ":0", "127.0.0.1"} {
		if s := start(t, address); !s.Addr().Addr().IsLoopback() {
			t.Errorf("%q is %s", address, s.Addr())
		}
	}
	if _, err := Listen(start(t, "0").Addr().String()); err == nil || !strings.Contains(err.Error(), "give a free port") {
		t.Errorf("a port that is taken gives %v", err)
	}
}
