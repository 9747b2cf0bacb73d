package agent

import (
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/gin-gonic/gin"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/hostagent/internal/profiles"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/config"
)

// This file is the requests that show, try and change profiles.

func (a *agent) serveProfiles(*gin.Context) (any, error) {
	var text []byte
	a.reloadProfiles()
	if err := a.settle(func(time.Time) error { text = a.profiles.Text; return nil }); err != nil {
		return nil, err
	}
	return profiles.Spelled(a.config.PolicyFile, text)
}

func (a *agent) serveEdit(c *gin.Context) (any, error) {
	name, err := addressing.ParseDomain(c.Param("name"))
	if err != nil {
		return nil, api.Errorf(http.StatusBadRequest, "the profile: %v", err)
	}
	var profile *api.Profile
	if c.Request.Method == http.MethodPut {
		given, err := api.Read[api.Profile](c, "profile")
		if err != nil {
			return nil, err
		} else if len(given.Route) > 0 {
			return nil, api.Errorf(http.StatusBadRequest, "a profile is for many names, so it cannot give a route; prefer its domains")
		} else if profile = &given; given.Name == "" {
			given.Name = name
		}
	}
	if err := a.policyFile.Edit(name, profile); err != nil {
		return nil, api.Errorf(http.StatusConflict, "%v", err)
	}
	return a.serveProfiles(c)
}

// servePreview ranks a name's routes as a rule would, beside the others that hold for
// the name. It takes the place of the profile that the request names.
func (a *agent) servePreview(c *gin.Context, name config.Name) (any, error) {
	rule, err := api.Read[choice.Rule](c, "rule")
	if err != nil {
		return nil, err
	} else if err := rule.Validate(); err != nil {
		return nil, api.Errorf(http.StatusBadRequest, "%v", err)
	}
	p, err := a.find(c.Request.Context(), name, false)
	if err != nil {
		return nil, err
	}
	var main *channel
	if err := a.loop.Call(func() { main = p.main() }); err != nil {
		return nil, err
	}
	routes, err := a.survey(c.Request.Context(), p, main)
	if err != nil {
		return nil, err
	}
	rule.Source = "this profile"
	err = a.loop.Call(func() {
		replaced := func(r choice.Rule) bool { return strings.EqualFold(r.Source, sourceOf(c.Query("profile"))) }
		policy := slices.Concat(choice.Policy{rule}, slices.DeleteFunc(slices.Clone(p.terms), replaced), p.theirs(p.far.Terms...))
		routes = a.describe(p, &channel{channelSpec: channelSpec{Rule: rule}, chooser: *main.chooser.Preview(policy)})
	})
	return routes, err
}
