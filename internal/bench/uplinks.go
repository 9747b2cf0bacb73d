package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"time"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/lab/namespace"
	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/internal/stream"
)

// This file is a laptop with two ordinary uplinks, and a server, among plain routers.

// roamingScript runs in the folder that has the namespaces.
const roamingScript = `
on() { where=$1; shift; nsenter --net=$where "$@"; }
# join ROUTER FAR: the router is fe80::1, and each interface has its far end's name.
join() {
	on $1 ip link add $2 up type veth peer name $1 netns $PWD/$2; on $2 ip link set $1 up
	on $1 ip address add fe80::1/64 dev $2 nodad; on $2 ip address add fe80::2/64 dev $1 nodad
}
serve() { join $1 $2; on $1 ip route add 2001:db8:$3::/64 dev $2; on $2 ip address add 2001:db8:$3::9/64 dev $1 nodad; on $2 ip route add default via fe80::1 dev $1 metric $3; }
for router in backbone fibre phone; do on $router sysctl -q net.ipv6.conf.all.forwarding=1; done
n=1
for uplink in fibre phone; do
	join backbone $uplink; serve $uplink laptop $n
	on backbone ip route add 2001:db8:$n::/48 via fe80::2 dev $uplink; on $uplink ip route add default via fe80::1 dev backbone
	[ -z "$WALL" ] || on $uplink nft 'table ip6 wall { chain gate { type filter hook forward priority 0; policy drop
		ct state invalid drop; ct state established,related accept; iifname laptop accept; }; }'
	n=2
done
serve backbone server 3
printf '$ORIGIN nira.test.\n@ 30 SOA ns admin 1 60 60 3600 1\n@ 30 NS ns\nns 30 AAAA 2001:db8:3::9\n' >zone
for host in laptop server; do on $host ip link set lo up; $NIRA keys create --tsig $host.nira.test $host.key; cat $host.key >>keys; done
nsenter --net=server $NIRA nrls --zone zone --listen 2001:db8:3::9 --data nrls --key-file keys >nrls.log 2>&1 &
for host in server laptop; do
	nsenter --net=$host $NIRA agent --name $host.nira.test --nrls 2001:db8:3::9 --key-file $host.key --data $host.data --socket $host.sock >$host.log 2>&1 &
	until $NIRA status --socket $host.sock 2>&1 | grep -q yes; do kill -0 $!; sleep 0.1; done
done
`

type roaming struct {
	folder, program string
	laptop          *api.Client
}

func (r roaming) at(name string) namespace.Namespace {
	return namespace.Namespace(filepath.Join(r.folder, name))
}

func (r roaming) shell(ctx context.Context, script string) error {
	command := exec.CommandContext(ctx, "sh", "-ec", script)
	command.Dir, command.Env = r.folder, append(os.Environ(), "NIRA="+r.program)
	if out, err := command.CombinedOutput(); err != nil {
		return fmt.Errorf("%w: %s", err, out)
	}
	return nil
}

func (b *bench) uplinks(ctx context.Context) error {
	heading("two ordinary uplinks, one fails silently: silence, ms")
	return cmp.Or(b.roam(ctx, "no firewall", ""), b.roam(ctx, "firewalls", "yes"))
}

func (b *bench) roam(ctx context.Context, name, wall string) (err error) {
	ctx, cancel := context.WithTimeout(ctx, time.Duration(b.runs)*time.Minute)
	defer cancel()
	var r roaming
	var pathErr error
	r.program, pathErr = filepath.Abs(b.program)
	if r.folder, err = os.MkdirTemp(b.folder, ""); cmp.Or(err, pathErr) != nil {
		return cmp.Or(err, pathErr)
	}
	var all []namespace.Namespace
	defer func() {
		emptyErr := namespace.Empty(all)
		for _, n := range all {
			err = errors.Join(err, n.Remove())
		}
		err = errors.Join(err, emptyErr)
	}()
	for _, node := range []string{"laptop", "fibre", "phone", "backbone", "server"} {
		if err := r.at(node).Create(); err != nil {
			return err
		}
		all = append(all, r.at(node))
	}
	if err := r.shell(ctx, "WALL="+wall+roamingScript); err != nil {
		return err
	}
	r.laptop = api.NewClient(filepath.Join(r.folder, "laptop.sock"))
	found, err := r.laptop.Resolve(ctx, "server")
	if err = cmp.Or(err, stream.Serve(ctx, r.at("server"))); err != nil {
		return err
	} else if !found.Agent {
		return errors.New("the server has no identity")
	}
	for _, kind := range kinds() {
		var silences []float64
		for run := range b.runs {
			silence, err := r.failOnce(ctx, []string{"fibre", "phone"}[run%2], found.Address, kind)
			if silences = append(silences, silence); err != nil {
				return err
			}
		}
		row(caseName(name, kind), silences, 0)
	}
	rate, err := bulk(r.at("laptop"), found.Address)
	floor(name+": bulk TCP after the moves, Gbit/s", []float64{rate}, 0)
	return err
}

func (r roaming) failOnce(ctx context.Context, uplink string, to netip.Addr, kind stream.Kind) (float64, error) {
	if err := r.shell(ctx, "$NIRA use server --socket laptop.sock --via "+uplink); err != nil {
		return 0, err
	}
	loop.Sleep(ctx, 300*time.Millisecond)
	nft := "nsenter --net=" + uplink + " nft "
	results, err := streamThrough(ctx, r.at("laptop"), to, func() error {
		return r.shell(ctx, nft+"'table ip6 silence { chain gate { type filter hook forward priority -1; policy drop; }; }'")
	}, 0, kind)
	if err != nil {
		return 0, err
	}
	return api.Milliseconds(results[0].Silence), r.shell(ctx, nft+"delete table ip6 silence; $NIRA routes server --socket laptop.sock")
}
