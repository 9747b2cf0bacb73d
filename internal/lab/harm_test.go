package lab

import (
	"math"
	"strings"
	"testing"
	"time"
)

func TestAHarmSaysWhatItDoes(t *testing.T) {
	for want, harm := range map[string]Harm{
		"forwards nothing":                                            {},
		"drops packets on port UDP/5004":                              {Port: "UDP/5004"},
		"duplicates 0.5% of packets":                                  {Percent: 0.5, Duplicate: true},
		"delays packets from bob by 200ms":                            {Source: "bob", Delay: 200 * time.Millisecond},
		"corrupts 30% of packets over 40 bytes from N1 on port 65535": {Port: "65535", Larger: 40, Source: "N1", Percent: 30, Corrupt: true},
	} {
		if _, err := harm.trap(); err != nil || harm.String() != want {
			t.Errorf("want %q, got %q and %v", want, harm, err)
		}
	}
}

func TestABadHarmNamesItsFlag(t *testing.T) {
	for flag, harms := range map[string][]Harm{
		"--port":    {{Port: "0"}, {Port: "65536"}, {Port: "-1"}, {Port: "sctp/5"}, {Port: "udp/"}, {Port: "/5"}, {Port: "5/udp"}, {Port: "https"}},
		"--larger":  {{Larger: -1}, {Larger: 39}, {Larger: 9000}},
		"--percent": {{Percent: -1}, {Percent: 1e-9}, {Percent: 101}, {Percent: math.NaN()}},
		"--delay":   {{Delay: -1}, {Delay: time.Minute}},
		"only one":  {{Corrupt: true, Duplicate: true}, {Corrupt: true, Delay: 1}, {Duplicate: true, Delay: 1}},
	} {
		for _, harm := range harms {
			if _, err := harm.trap(); err == nil || !strings.Contains(err.Error(), flag) {
				t.Errorf("%#v: %v", harm, err)
			}
		}
	}
}
