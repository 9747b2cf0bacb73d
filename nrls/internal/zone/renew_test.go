package zone

import (
	"testing"
	"time"

	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/nrls/internal/dnssec"
	"github.com/nira/nira/nrls/internal/records"
)

func TestTheSerialRisesForNewSignaturesAndNotForARestart(t *testing.T) {
	db, start := open(t), time.Now()
	first, _ := keys.NewZone()
	second, _ := keys.NewZone()
	for _, step := range []struct {
		key    string
		hours  time.Duration
		serial uint32
	}{{first, 0, 1}, {first, 5, 1}, {first, 6, 2}, {first, 11, 2}, {first, -100, 3}, {second, -100, 4}, {"", 0, 5}, {"", 100, 5}} {
		z := New(origin, db, false)
		file, _ := Parse("nira.test", "f", []byte(seed))
		signer, _ := dnssec.NewSigner(origin, step.key, dnssec.NewCache())
		if _, err := z.Load(file); err != nil {
			t.Fatal(err)
		}
		z.SetSigner(signer)
		if err := z.Renew(start.Add(step.hours * time.Hour)); err != nil || z.SOA().Field(records.Serial) != step.serial {
			t.Fatalf("at hour %d the serial is %d, and not %d: %v", step.hours, z.SOA().Field(records.Serial), step.serial, err)
		}
	}
}
