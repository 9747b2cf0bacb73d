package ordinary

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/keys"
)

func TestAMachinesUplinks(t *testing.T) {
	ip, prefix := netip.MustParseAddr, netip.MustParsePrefix
	on := func(link int, text string) address { return address{onLink: onLink{link, prefix(text)}} }
	old := func(link int, text string) address { return address{onLink{link, prefix(text)}, true} }
	first, second := route{link: 1, via: ip("fe80::1")}, route{link: 1, via: ip("fe80::2")}
	one := []address{on(1, "2001:db8::9/64")}
	for name, c := range map[string]struct {
		machine
		settings []config.Uplink
		want     string
	}{
		"only global prefixes, once each": {machine: machine{addresses: []address{
			on(1, "fd00::1/64"), on(1, "fe80::9/64"), old(1, "2001:db8::8/64"), on(1, "2001:db8::9/64"), old(1, "2001:db8::101/128"), on(2, "2001:20::1/128"),
		}, routes: []route{first, second}}, want: "eth0-7 2001:db8::/64 fe80::1"},
		"the advertiser": {machine: machine{addresses: one, routes: []route{first, second}, advertised: map[onLink][]netip.Addr{
			{1, prefix("2001:db8::/64")}: {ip("fe80::bad"), second.via},
		}}, want: "eth0-7 2001:db8::/64 fe80::2"},
		"a router in the prefix": {machine: machine{addresses: one, routes: []route{first, {link: 1, via: ip("2001:db8::1")}}}, want: "eth0-7 2001:db8::/64 2001:db8::1"},
		"the system's route for the source": {machine: machine{addresses: one, routes: []route{
			{from: prefix("2001:db9::/48"), link: 1, via: ip("fe80::3")}, first, {from: prefix("2001:db8::/48"), link: 1, via: second.via},
		}}, want: "eth0-7 2001:db8::/64 fe80::2"},
		"an earlier run's router": {machine: machine{addresses: one, routes: []route{first, second, {from: prefix("2001:db8::/64"), link: 1, via: second.via, ours: true}}}, want: "eth0-7 2001:db8::/64 fe80::2"},
		"a router that has gone":  {machine: machine{addresses: one, routes: []route{{from: prefix("2001:db8::/64"), link: 1, via: second.via, ours: true}}}, want: "eth0-7 2001:db8::/64 none"},
		"an address from DHCPv6":  {machine: machine{addresses: []address{on(1, "2001:db8::9/128")}, routes: []route{first, {to: prefix("2001:db8::/64"), link: 1}}}, want: "eth0-7 2001:db8::/64 fe80::1"},
		"a lone address":          {machine: machine{addresses: []address{on(1, "2001:db8::9/128")}}, want: "eth0-7 2001:db8::9/128 none 2001:db8::9/128 has no room"},
		"a new prefix takes the name": {
			machine: machine{addresses: []address{old(1, "2001:db8::9/64"), on(1, "2001:db8:5::9/64")}}, want: "eth0-7 2001:db8:5::/64 none; eth0-7-2 2001:db8::/64 none",
		},
		"one prefix on two links":    {machine: machine{addresses: append(one, on(2, "2001:db8::8/64"))}, want: "eth0-7 2001:db8::/64 none; wlan0 2001:db8::/64 none it stands by for eth0-7"},
		"a VPN":                      {machine: machine{addresses: one, routes: []route{{link: 3}, first}}, want: "eth0-7 2001:db8::/64 fe80::1 the VPN on tun0 has the default route; if that is an uplink like any other"},
		"a tunnel that is an uplink": {machine{addresses: one, routes: []route{{link: 3}, first}}, []config.Uplink{{Interface: "tun0", Label: "Broker"}}, "eth0-7 2001:db8::/64 fe80::1"},
		"settings": {machine{addresses: append(one, on(2, "2001:db9::9/64"))}, []config.Uplink{
			{Interface: "wlan0", Ignore: true}, {Prefix: prefix("2001:db8::/32"), Label: "Cable", Router: ip("fe80::5")}, {Interface: "eth0.7", Label: "Other"},
		}, "Cable 2001:db8::/64 fe80::5"},
	} {
		c.links = map[int]link{1: {"eth0.7", 1500, true, false}, 2: {"wlan0", 1500, true, false}, 3: {"tun0", 1400, true, true}}
		var got []string
		for _, u := range c.uplinks(c.settings) {
			problem, _, _ := strings.Cut(strings.ReplaceAll(u.Problem, " for the", ","), ",")
			got = append(got, strings.TrimSpace(fmt.Sprint(u.Name, " ", u.Prefix, " ", map[bool]any{true: u.Router, false: "none"}[u.Routed], " ", problem)))
		}
		if strings.Join(got, "; ") != c.want {
			t.Errorf("%s: got %q", name, got)
		}
	}
}

func TestAHostsAddressIsInItsPrefixAndItsOwn(t *testing.T) {
	for _, text := range []string{"2001:db8::/32", "2001:db8::/64", "2001:db8::f800:0:0:0/69", "2001:db8::1:0:0/96"} {
		prefix := netip.MustParsePrefix(text)
		if a, b := Address(prefix, keys.Public{1}), Address(prefix, keys.Public{2}); !prefix.Contains(a) || a == b || a.As16()[15] != 1 {
			t.Errorf("in %s: %s and %s", prefix, a, b)
		}
	}
}

func FuzzAdvertisement(f *testing.F) {
	option := append([]byte{3, 4, 64, 0xc0, 0, 0, 1, 0, 0, 0, 1, 0, 0, 0, 0, 0}, netip.MustParseAddr("2001:db8::1").AsSlice()...)
	if got := fmt.Sprint(prefixesOf(append(make([]byte, 16), option...))); got != "[2001:db8::/64]" {
		f.Errorf("got %s", got)
	}
	f.Add(append(make([]byte, 16), option...))
	f.Fuzz(func(t *testing.T, message []byte) {
		if got := prefixesOf(message); len(got) > len(message)/len(option) {
			t.Errorf("got %v", got)
		}
	})
}
