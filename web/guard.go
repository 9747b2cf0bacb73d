package web

import (
	"crypto/rand"
	"crypto/subtle"
	"net/http"
	"net/netip"
	"net/url"
	"os"
	"slices"
	"strings"
	"sync"

	"github.com/gin-gonic/gin"
)

// guard keeps out other users, and other sites in the same browser. The token is in no
// cookie, since a browser gives cookies to every port of a host, and with other sites' requests.
type guard struct {
	token   string
	names   []string // that the server may be called, besides any address
	tickets sync.Map
}

func newGuard(host string) *guard {
	machine, _ := os.Hostname() // without one, there are fewer names
	return &guard{token: rand.Text(), names: []string{"localhost", strings.ToLower(host), strings.ToLower(machine)}}
}

func refuse(c *gin.Context, code int, message string) {
	if strings.HasPrefix(c.Request.URL.Path, "/v1/") {
		c.AbortWithStatusJSON(code, gin.H{"error": message})
	} else {
		c.String(code, "nira: %s\n", message)
		c.Abort()
	}
}

// admit refuses a name that DNS rebinding could have pointed here, and what another site asks for.
func (g *guard) admit(c *gin.Context) {
	for name, value := range map[string]string{
		"Content-Security-Policy":      "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'",
		"Cross-Origin-Resource-Policy": "same-origin",
		"Referrer-Policy":              "no-referrer",
		"X-Content-Type-Options":       "nosniff",
		"Cache-Control":                "no-store",
	} {
		c.Header(name, value)
	}
	host := strings.ToLower((&url.URL{Host: c.Request.Host}).Hostname())
	_, notAddress := netip.ParseAddr(host)
	origin, site := c.GetHeader("Origin"), c.GetHeader("Sec-Fetch-Site")
	foreign := origin != "" && origin != "http://"+c.Request.Host && origin != "https://"+c.Request.Host || site == "cross-site" || site == "same-site"
	switch {
	case notAddress != nil && !slices.Contains(g.names, host):
		refuse(c, http.StatusForbidden, "this server does not go by that name; use its address, or give the name when you start it")
	case foreign && (c.Request.URL.Path != "/" || origin != ""): // a link to the page may be anywhere
		refuse(c, http.StatusForbidden, "another site may not make this request")
	}
}

func (g *guard) authorise(c *gin.Context) {
	given, bearer := strings.CutPrefix(c.GetHeader("Authorization"), "Bearer ")
	if !bearer {
		given = c.Query("token")
	}
	if subtle.ConstantTimeCompare([]byte(given), []byte(g.token)) != 1 {
		refuse(c, http.StatusUnauthorized, "the token is missing, or is from an earlier run; open the whole address that the command printed")
	}
}

func (g *guard) issue() string {
	ticket := rand.Text()
	g.tickets.Store(ticket, true)
	return ticket
}

func (g *guard) redeem(c *gin.Context) {
	if _, valid := g.tickets.LoadAndDelete(c.Query("ticket")); valid {
		c.Redirect(http.StatusSeeOther, "/?token="+g.token)
		c.Abort()
	}
}
