package order

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/fxamacker/cbor/v2"

	"github.com/nira/nira/internal/compat"
	"github.com/nira/nira/internal/interior/advert"
	"github.com/nira/nira/internal/testbed"
	"github.com/nira/nira/internal/textfile"
	"github.com/nira/nira/internal/trust"
)

func TestTheSamplesOfAnOrderAndAModuleAreGenuine(t *testing.T) {
	roots, err := trust.LoadRoots(compat.Sample(t, 1, "authority.pem"))
	if err != nil {
		t.Fatal(err)
	}
	verifier := advert.NewVerifier("R2", []advert.Authority{{Roots: roots}})
	if a, _, err := verifier.Open(advert.Module, []byte(compat.Text(t, 1, "empty.module"))); err != nil || string(a.Body) != "\x00asm\x01\x00\x00\x00" {
		t.Errorf("the module is %+v: %v", a, err)
	}
	a, _, err := verifier.Open(advert.Configuration, compat.Bucket[[]byte](t, compat.Database(t, 1, "router-audit"), "interior")["configuration"])
	if err != nil {
		t.Fatal(err)
	}
	if o, err := Parse(a.Body); err != nil || o.Running.Name != "cheap" || string(o.Encode()) != string(a.Body) {
		t.Errorf("the order %s is read as %s: %v", a.Body, o.Encode(), err)
	}
}

func TestALaterModuleIsRefused(t *testing.T) {
	later, _ := cbor.Marshal([]any{2, "of another shape"})
	folder := t.TempDir()
	testbed.Write(t, filepath.Join(folder, "later.module"), string(later))
	doc, _ := textfile.Parse(filepath.Join(folder, "program.yaml"), []byte("{program: p, instances: {all: {classes: {c: {module: later.module}}}}}"))
	if _, err := Decode(doc); err == nil || !strings.Contains(err.Error(), "later.module: it is of version 2") {
		t.Errorf("got %v", err)
	}
}
