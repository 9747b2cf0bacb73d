package agent

import (
	"strings"
	"testing"

	"github.com/nira/nira/hostagent/internal/bindings"
	"github.com/nira/nira/hostagent/internal/known"
	"github.com/nira/nira/internal/compat"
	"github.com/nira/nira/internal/exposure"
	"github.com/nira/nira/nrls"
)

func TestTheSampleKeepsAddressesRulesAndPeers(t *testing.T) {
	const alice, alicesKey = "alice.nira.test", "LFH21nuxR8lq4VzfDC34xHRJ1sSV2oXdfMSbNlFoFkM="
	db := compat.Database(t, 1, "agent")
	if v := compat.Bucket[storedView](t, db, borderBucket)["last"]; v.Domain != "N1" || v.Block != 1 || v.Chains[0].Prefix.String() != "3fff:1:1100::/64" {
		t.Errorf("the view is %+v", v)
	}
	if c := compat.Bucket[storedChoice](t, db, choiceBucket)[alice]; !c.Rule.Avoid.Domains.Contains("N3") || !c.Rule.Prefer.Domains.Contains("R1") {
		t.Errorf("the choice is %+v", c)
	}
	if p := compat.Bucket[storedPeer](t, db, peerBucket)[alice]; p.Key.String() != alicesKey || len(p.Channels) == 0 {
		t.Errorf("the peer is %+v", p)
	}
	if all := compat.Bucket[bindings.List](t, db, bindingBucket)["all"]; len(all) != 1 || !all[0].Rule.Avoid.Domains.Contains("R1") {
		t.Errorf("the bindings are %+v", all)
	}
	if text := compat.Bucket[string](t, db, policyBucket)["last"]; !strings.Contains(text, "satellite") {
		t.Errorf("the policy is %q", text)
	}
	if rules := compat.Bucket[exposure.Rules](t, db, exposureBucket)["given"]; len(rules.Services) != 1 || len(rules.Services[0].From) != 2 {
		t.Errorf("the service rules are %+v", rules)
	}
	if names := compat.Bucket[map[exposure.Source]nrls.Host](t, db, sourceBucket)["all"]; len(names[alice].Segments) == 0 {
		t.Errorf("their sources are %+v", names)
	}
	if e := compat.Bucket[known.Entry](t, db, keyBucket)[alice]; e.Key.String() != alicesKey {
		t.Errorf("the known key is %+v", e)
	}
}
