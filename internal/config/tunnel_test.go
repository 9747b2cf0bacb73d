package config

import "testing"

func TestAnEndpointIsAnAddressOrANameWithAnyPort(t *testing.T) {
	for text, want := range map[string]Endpoint{
		"192.0.2.1": "192.0.2.1:9", "192.0.2.1:443": "192.0.2.1:443", "2001:db8::1": "[2001:db8::1]:9", "[2001:db8::1]": "[2001:db8::1]:9",
		"[2001:db8::1]:443": "[2001:db8::1]:443", "hub.example.org": "hub.example.org:9",
		"": "", "1.2.3": "", "::": "", "fe80::1%eth0": "", "ff02::1": "", "hub:0": "", "hub:65536": "", "hub:https": "", "a b": "",
	} {
		var e Endpoint
		if err := e.UnmarshalText([]byte(text)); (err != nil) != (want == "") || err == nil && e.WithPort(9) != want {
			t.Errorf("%q gives %q, %v; want %q", text, e.WithPort(9), err, want)
		}
	}
}
