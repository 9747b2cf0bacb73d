package api

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/gin-gonic/gin"

	"github.com/nira/nira/internal/config"
)

func TestARequestsNameIsCompletedAndChecked(t *testing.T) {
	r := NewRouter("agent", nil)
	r.V1.GET("/resolve/:name", Handle(func(c *gin.Context) (any, error) {
		return ServeName(c, "a.nira.test", "nira.test", func(_ *gin.Context, name config.Name) (any, error) {
			if name == "nobody.a.nira.test" {
				return nil, fmt.Errorf("%w %s", ErrUnknownName, name)
			}
			return name, nil
		})
	}))
	for name, want := range map[string]struct {
		code int
		text string
	}{
		"Alice":            {http.StatusOK, `"alice.a.nira.test"`},
		"bob.b.nira.test.": {http.StatusOK, `"bob.b.nira.test"`},
		"a_b":              {http.StatusBadRequest, "is not a DNS name"},
		"example.org":      {http.StatusNotFound, "outside the zone nira.test"},
		"nobody":           {http.StatusNotFound, "unknown name nobody.a.nira.test"},
	} {
		got := httptest.NewRecorder()
		r.ServeHTTP(got, httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/v1/resolve/"+name, nil))
		if got.Code != want.code || !strings.Contains(got.Body.String(), want.text) {
			t.Errorf("%s: got %d %s; want %v", name, got.Code, got.Body, want)
		}
	}
}
