package api

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
)

func TestOnlyALaterRequestIsToldToUpgrade(t *testing.T) {
	for path, later := range map[string]bool{"/v2/status": true, "/v1/nothing": false, "/nothing": false} {
		answer := httptest.NewRecorder()
		NewRouter("agent", nil).ServeHTTP(answer, httptest.NewRequest(http.MethodGet, path, nil))
		if answer.Code != http.StatusNotFound || strings.Contains(answer.Body.String(), "upgrade nira") != later {
			t.Errorf("%s: %d %s", path, answer.Code, answer.Body)
		}
	}
}
