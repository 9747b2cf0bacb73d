package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/testbed"
)

func TestKeysAndCertificatesAsAnOperatorMakesThem(t *testing.T) {
	t.Parallel()
	testbed.Need(t, "openssl")
	folder := t.TempDir()
	in := func(name, line string) result {
		command := exec.Command(name, strings.Fields(line)...)
		command.Dir = folder
		return run(command)
	}
	keys := func(line string) string { return strings.TrimSpace(in(program, "keys "+line).succeeds(t)) }
	keys("create root.key --root Example --prefix 3fff::/20")
	keys("create other.key --root Other --roots other.pem")
	key := keys("create b1.key")
	testbed.Contains(t, keys("issue B1 "+key+" --prefix 3fff:1::/32"), "B1.crt")
	keys("issue B2 " + key)
	testbed.Contains(t, in("openssl", "x509 -in B1.crt -noout -text").succeeds(t), "CN = B1", "3fff:1::/32")
	in("openssl", "verify -CAfile roots.pem B1.crt").succeeds(t)

	for line, want := range map[string]string{
		"create root.key --root Again":                         "never overwritten",
		"create again.key --root example":                      "two roots are called",
		"create again.key --root X --roots b1.key":             "has no root's certificate",
		"create again.key --days 3":                            "go with --root",
		"rotate root.key":                                      "the key of the root Example",
		"rotate other.key":                                     "the key of the root Other in other.pem",
		"rotate b1.key --roots absent.pem":                     "name the file of roots",
		"issue B1 nonsense":                                    "is not a public key",
		"issue B1 " + key + " --prefix 2001:db8::/32":          "only prefixes within 3fff::/20",
		"issue B1 " + key + " --prefix 3fff:1::1/32":           "no bits set",
		"issue B1 " + key + " --out b1.key":                    "is not overwritten",
		"issue B1 " + key + " --out roots.pem":                 "is not overwritten",
		"issue B1 " + key + " --root-key b1.key":               "not the key of a root",
		"issue B1 " + key + " --out absent/B1.crt":             "absent/B1.crt: no such",
		"revoke B1.crt --roots absent.pem":                     "name the file of roots",
		"revoke B1.crt --root-key other.key --roots other.pem": "did not issue",
	} {
		in(program, "keys "+line).fails(t, want)
	}
	if _, err := os.Stat(filepath.Join(folder, "again.key")); err == nil || keys("show b1.key") != key {
		t.Error("a refused command has left a key, or changed one")
	}

	const border = "domain: B1\nkey_file: b1.key\ncore: {prefix: \"3fff:1::/32\", as: 65001}\ntrust: {roots: roots.pem, certificate: B1.crt}\n"
	check := func(replacements ...string) result {
		testbed.Write(t, filepath.Join(folder, "border.yaml"), strings.NewReplacer(replacements...).Replace(border))
		return in(program, "check border.yaml")
	}
	latest := keys("rotate b1.key")
	testbed.Contains(t, in(program, "keys show b1.key").err, "certify its latest: "+latest)
	check().succeeds(t)
	check("B1.crt", "B2.crt").fails(t, "line 4", "is that of B2")
	check("3fff:1::", "3fff:2::").fails(t, "--prefix 3fff:2::/32")
	check("b1.key", "other.key").fails(t, "a key that is not in")
	check("roots.pem", "other.pem").fails(t, "not among the roots")
	check("roots: roots.pem,", "").fails(t, "and no roots")
	check("trust:", "access: {hosts: {deny: [{}]}}\ntrust:").fails(t, "would fit anyone")
	check("trust:", "neighbours: [{name: R1, relationship: customer, interface: a, address: \"fe80::1\"}]\n#").fails(t, "R1 has no key")
	check("trust:", "access: {hosts: {allow: []}}\ntrust:").fails(t, "line 4", "allow is empty")

	// A certificate that is replaced can still be revoked.
	replaced := keys("show B2.crt")
	issued := keys("issue B2 " + latest)
	kept, _ := filepath.Glob(filepath.Join(folder, "B2-*.crt"))
	if len(kept) != 1 || keys("show "+kept[0]) != replaced || !strings.Contains(issued, filepath.Base(kept[0])) {
		t.Fatalf("kept %q, and said: %s", kept, issued)
	}
	keys("revoke " + kept[0])
	keys("revoke B2.crt")
	keys("revoke B1.crt")
	check().fails(t, "is revoked")
	in("openssl", "verify -crl_check -CAfile roots.pem B2.crt").fails(t, "certificate revoked")
	// A file that has come by mail still counts, and one that is cut short does not lose its revocations.
	roots, _ := os.ReadFile(filepath.Join(folder, "roots.pem"))
	testbed.Write(t, filepath.Join(folder, "roots.pem"), "\ufeff"+strings.ReplaceAll(strings.TrimSpace(string(roots)), "\n", "\r\n"))
	check().fails(t, "is revoked")
	testbed.Write(t, filepath.Join(folder, "roots.pem"), string(roots[:len(roots)-40]))
	check().fails(t, "cut short")
	in(program, "keys show roots.pem").fails(t, "cut short")
}

func TestADaemonWarnsOfAKeyThatAllCanRead(t *testing.T) {
	n := start(t, oneRoute)
	for node, files := range map[addressing.Domain][]string{"N1": {"key.pem"}, "nrls1": {"tsig.key"}, "bob": {"key.pem", "tsig.key"}} {
		if strings.Contains(n.log(string(node)), "chmod") {
			t.Errorf("%s warns of a key that is private", node)
		}
		n.lab("kill " + string(node))
		for _, file := range files {
			n.on(string(node), "chmod 644 "+n.Path(node, file))
		}
		n.lab("start " + string(node))
		for _, file := range files {
			n.untilLogged(string(node), "chmod 600 "+n.Path(node, file))
		}
	}
}
