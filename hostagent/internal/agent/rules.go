package agent

import (
	"context"
	"encoding/json"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/nira/nira/hostagent/internal/profiles"
	"github.com/nira/nira/hostagent/internal/session"
	"github.com/nira/nira/hostagent/internal/steering"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/config"
)

// This file is which rules apply to which connections.

// linger keeps a program's channel after the program, for its last packets.
const linger = time.Minute

// class is a rule that connections can be put under: a profile, or a rule that
// a program has given. Its key is the profile's name, or else the rule in JSON.
type class struct {
	id   steering.Class
	rule choice.Rule
}

func profileKey(p config.Profile) string { return string(p.Name.Fold()) }

func ruleKey(rule choice.Rule) string {
	text, _ := json.Marshal(rule) // has nothing that could fail
	return string(text)
}

func isRuleKey(key string) bool { return strings.HasPrefix(key, "{") }

func sourceOf(key string) string {
	if isRuleKey(key) {
		return "the program's rule"
	}
	return "the profile " + key
}

// profile names the channel's profile, if it has one.
func (c *channel) profile() string {
	if isRuleKey(c.Class) {
		return ""
	}
	return c.Class
}

func (a *agent) onProfiles(next profiles.Profiles) {
	if next.Err != nil && (a.profiles.Err == nil || a.profiles.Err.Error() != next.Err.Error()) {
		a.log.Error("the policy file has an error, and the old policy stays in force", "error", next.Err)
		a.api.Publish(api.Event{Type: "policy", State: "refused", Reason: next.Err.Error()})
	} else if next.Err == nil && (a.profiles.Err != nil || !reflect.DeepEqual(next.Policy, a.profiles.Policy)) {
		a.log.Info("policy loaded", "profiles", len(next.Profiles))
		a.api.Publish(api.Event{Type: "policy", State: "loaded"})
	}
	a.saver.Put(savePolicy(next.Text))
	a.profiles, a.prefetchAt = next, time.Time{}
	a.setRisks(next.Overrides())
	a.classify()
}

// classify lists the classes again, after a change to profiles or bindings.
func (a *agent) classify() {
	rules := map[string]choice.Rule{}
	for _, b := range a.bindings { // a program keeps a profile that has left the file
		rules[b.Class] = b.Rule
	}
	for _, p := range a.profiles.Profiles {
		rules[profileKey(p)] = p.Rule
	}
	classes := map[string]class{}
	for key, rule := range rules {
		id := a.classes[key].id
		for id == 0 {
			if a.lastClass++; a.classKey(a.lastClass) == "" {
				id = a.lastClass
			}
		}
		rule.Source = sourceOf(key)
		classes[key] = class{id, rule}
	}
	a.classes, a.stale = classes, true
	for _, p := range a.peers {
		a.applyRules(p)
	}
}

func (a *agent) classKey(id steering.Class) string {
	for key, c := range a.classes {
		if c.id == id {
			return key
		}
	}
	return ""
}

// services lists our listeners that have a rule.
func (a *agent) services() (list []session.Service) {
	for _, b := range a.bindings {
		if b.Listening {
			list = append(list, session.Service{Socket: b.Socket, Rule: a.classes[b.Class].rule})
		}
	}
	return list
}

// applyRules gives each of a peer's channels its policy. Both ends work out the
// same one: the channel's own rule, the opener's terms, and then the other's.
func (a *agent) applyRules(p *peer) {
	p.terms, p.review = nil, true
	if p.chosen.Source = `the choice of "nira use"`; !p.chosen.IsZero() {
		p.terms = append(p.terms, p.chosen)
	}
	if i := slices.IndexFunc(a.profiles.Profiles, func(profile config.Profile) bool { return !profile.Match.ByFlow() && p.matches(profile) }); i >= 0 {
		p.terms = append(p.terms, a.profiles.Profiles[i].Rule)
	}
	p.followed = a.followPeriod(p)
	for _, c := range p.channels {
		var policy choice.Policy
		if c.Ours {
			a.followClass(p, c)
			policy = slices.Concat(choice.Policy{c.Rule}, p.terms, p.theirs(ruleOf(p.far.Services, c.Service)), p.theirs(p.far.Terms...))
		} else {
			policy = slices.Concat(p.theirs(c.Rule), p.theirs(p.far.Terms...), choice.Policy{ruleOf(a.servicesFor(p), c.Service)}, p.terms)
		}
		if policy = slices.DeleteFunc(policy, choice.Rule.IsZero); len(policy)+len(c.policy) > 0 && !reflect.DeepEqual(policy, c.policy) {
			c.policy, c.touched, a.stale = policy, true, true
			c.chooser.SetPolicy(policy)
		}
	}
}

// toldPolicy returns our part of a channel's policy, as the peer last heard it.
func (p *peer) toldPolicy(c *channel) choice.Policy {
	var rule choice.Rule
	if !c.Ours {
		rule = ruleOf(p.told.Services, c.Service)
	} else if i := slices.IndexFunc(p.told.Channels, func(told session.Channel) bool { return told.Number == c.Number }); i >= 0 {
		rule = p.told.Channels[i].Rule
	}
	return append(choice.Policy{rule}, p.told.Terms...)
}

// theirs marks rules as the peer's.
func (p *peer) theirs(rules ...choice.Rule) (policy choice.Policy) {
	for _, rule := range rules {
		rule.Source = "a rule of " + string(p.name)
		policy = append(policy, rule)
	}
	return policy
}

func ruleOf(offered []session.Service, socket session.Socket) choice.Rule {
	if i := slices.IndexFunc(offered, func(s session.Service) bool { return s.Socket == socket }); i >= 0 {
		return offered[i].Rule
	}
	return choice.Rule{}
}

// followClass updates one of our channels from its class, or arranges its end.
func (a *agent) followClass(p *peer, c *channel) {
	class, exists := a.classes[c.Class]
	switch gone := c.Service.Port != 0 && ruleOf(p.far.Services, c.Service).IsZero(); {
	case c.Class == "" && !gone:
		c.closeAt = time.Time{}
	case exists && !gone:
		c.Rule, c.closeAt = class.rule, time.Time{}
	case !c.closeAt.IsZero():
	case isRuleKey(c.Class) && !gone:
		c.closeAt = time.Now().Add(linger)
	default:
		c.closeAt = time.Now()
	}
}

// prefetch looks up the names that a standing hard rule lists, since their plain
// addresses must be known before they send anything.
func (a *agent) prefetch(ctx context.Context) {
	for _, profile := range a.profiles.Profiles {
		for _, pattern := range profile.Match.Names {
			if name, err := config.ParseName(string(pattern)); err == nil && profile.Hard() && name.In(a.config.NRLS.Scope) && a.peers[name] == nil {
				go func() { _, _ = a.find(ctx, name, false) }() // the next round tries again
			}
		}
	}
}
