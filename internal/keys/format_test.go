package keys_test

import (
	"os"
	"strings"
	"testing"

	"github.com/nira/nira/internal/compat"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/testbed"
)

func TestTheSamplesOfKeysAreRead(t *testing.T) {
	all, err := keys.LoadAll(compat.Sample(t, 1, "key.pem"))
	if err != nil || len(all) != 2 {
		t.Fatalf("%d keys: %v", len(all), err)
	}
	for i, want := range []string{"zcMV79lt6FeVP38ka4wBa4/8al5lIjehg2guohtUDeM=", "ZNQuj1DBEfIMCk5Vq7oJy6T2sLiDXst/2KSwW1OGVYw="} {
		if got := keys.PublicOf(all[i]).String(); got != want {
			t.Errorf("key %d is %s", i, got)
		}
	}
	want := keys.TSIG{Name: "carol.nira.test.", Algorithm: "hmac-sha256.", Secret: "sBLv+Ocb4gimE3nrhNMgpFVXIpEd6O0tITeLNHPdViM="}
	if got, err := keys.LoadTSIG(compat.Sample(t, 1, "tsig.key")); err != nil || len(got) != 1 || got[0] != want {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestAKeyOfAnotherAlgorithmIsNeitherPassedOverNorLost(t *testing.T) {
	path := compat.Sample(t, 1, "key.pem")
	mixed := compat.Text(t, 1, "nira.test.dnssec.pem") + compat.Text(t, 1, "key.pem")
	testbed.Write(t, path, mixed)
	_, err := keys.Rotate(path)
	if after, _ := os.ReadFile(path); err == nil || !strings.Contains(err.Error(), "upgrade nira") || string(after) != mixed {
		t.Errorf("got %v, and the file is:\n%s", err, after)
	}
}
