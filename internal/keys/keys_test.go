package keys

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestAKeyIsPrivateAndNeverOverwritten(t *testing.T) {
	path := filepath.Join(t.TempDir(), "key")
	public, err := Create(path)
	if err != nil {
		t.Fatal(err)
	}
	if _, err := Create(path); err == nil {
		t.Error("the key was overwritten")
	}
	info, _ := os.Stat(path)
	if private, err := Load(path); err != nil || PublicOf(private) != public || info.Mode().Perm() != 0o600 {
		t.Errorf("%v, mode %v", err, info.Mode())
	}
}

const bindKeys = `# made by tsig-keygen
key "Alice.nira.test" { algorithm HMAC-SHA256; secret "//8="; }; // one
/* and
   another */ key bob. {
	secret "c2VjcmV0"; algorithm hmac-sha512;
};
`

func TestTSIGFiles(t *testing.T) {
	got, err := parseTSIG("f", bindKeys)
	if err != nil || len(got) != 2 || got[0] != (TSIG{"alice.nira.test.", "hmac-sha256.", "//8="}) || got[1] != (TSIG{"bob.", "hmac-sha512.", "c2VjcmV0"}) {
		t.Fatalf("got %v, %v", got, err)
	}
	for want, edit := range map[string][2]string{
		"line 5: unknown algorithm":       {"hmac-sha512", "hmac-md5"},
		"line 5: the secret is not base6": {"c2VjcmV0", "c2VjcmV0!"},
		"line 4: a second key":            {"bob.", "alice.nira.test"},
		`line 6: expected ";"`:            {"\n};", "\n}"},
	} {
		_, err := parseTSIG("f", strings.Replace(bindKeys, edit[0], edit[1], 1))
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "c2Vj") {
			t.Errorf("want %q without the secret, got %v", want, err)
		}
	}
}

func FuzzTSIG(f *testing.F) {
	f.Add(bindKeys)
	f.Fuzz(func(t *testing.T, text string) {
		keys, err := parseTSIG("f", text)
		for _, key := range keys {
			if err == nil && (key.Name == "" || key.Algorithm == "" || key.Secret == "") {
				t.Fatalf("accepted %+v", key)
			}
		}
	})
}
