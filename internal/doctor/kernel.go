package doctor

import (
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"runtime"
	"strings"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/nira/nira/internal/cgroup"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/kernel"
)

// feature is something that a kernel may be built without.
type feature struct {
	name, option string
	needed       bool
	try          func() error
}

func (e *exam) features() []feature {
	host, border := e.isHost(), e.has("border")
	return []feature{
		{"TUN", "TUN", true, tryTUN},
		{"source-specific routes", "IPV6_SUBTREES", true, trySourceRoute},
		{"policy rules", "IPV6_MULTIPLE_TABLES", true, func() error { _, err := netlink.RuleList(unix.AF_INET6); return err }},
		{"nftables", "NF_TABLES_IPV6", true, tryRule(&expr.Counter{})},
		{"conntrack", "NFT_CT", host, tryRule(&expr.Ct{Key: expr.CtKeySTATE, Register: 1})},
		{"nfnetlink_log", "NETFILTER_NETLINK_LOG", host, tryRule(&expr.Log{Key: 1 << unix.NFTA_LOG_GROUP, Group: 1})},
		{"reverse-path lookups", "NFT_FIB_IPV6", border, tryRule(&expr.Fib{Register: 1, FlagSADDR: true, FlagIIF: true, ResultOIF: true})},
	}
}

func (e *exam) kernel(context.Context) {
	if !e.isHost() && !e.has("border") {
		e.note(OK, "", "a name server needs nothing special")
		return
	} else if disabled, err := os.ReadFile("/proc/sys/net/ipv6/conf/all/disable_ipv6"); err != nil {
		e.note(Problem, "boot without ipv6.disable=1, or load the module ipv6", "the kernel has no IPv6")
		return
	} else if string(disabled) == "1\n" {
		e.note(Problem, "run: sudo sysctl net.ipv6.conf.all.disable_ipv6=0", "IPv6 is turned off")
	}
	var have []string
	err := inScratchNamespace(func() {
		for _, f := range e.features() {
			if !f.needed {
				continue
			} else if err := f.try(); err != nil {
				e.note(Problem, "load its module, or boot a kernel with CONFIG_"+f.option+"; a container must be given it too", "%s cannot be used: %v", f.name, err)
			} else {
				have = append(have, f.name)
			}
		}
	})
	if err != nil {
		e.note(Skipped, "", "only root, with CAP_SYS_ADMIN, can try its features: %v", err)
	} else if len(have) > 0 {
		e.note(OK, "", "it has %s", strings.Join(have, ", "))
	}
	if _, err := cgroup.Of(os.Getpid()); err != nil && e.isHost() {
		e.note(Warning, "mount cgroup2 at /sys/fs/cgroup", `there are no version 2 control groups, which "nira run" needs`)
	}
	if major, minor := release(); e.border != nil && e.border.Forwarding == config.XDP && (major < 6 || major == 6 && minor < 3) {
		e.note(Warning, "upgrade the kernel, or set forwarding: kernel", "XDP needs Linux 6.3, and this is %d.%d", major, minor)
	}
}

func release() (major, minor int) {
	var name unix.Utsname
	_ = unix.Uname(&name) // never fails
	_, _ = fmt.Sscanf(unix.ByteSliceToString(name.Release[:]), "%d.%d", &major, &minor)
	return major, minor
}

// inScratchNamespace runs f in a network namespace that ends with it, so that what f makes touches nothing.
func inScratchNamespace(f func()) error {
	result := make(chan error)
	go func() {
		runtime.LockOSThread() // for good, so the thread ends too
		err := unix.Unshare(unix.CLONE_NEWNET)
		if err == nil {
			f()
		}
		result <- err
	}()
	return <-result
}

func tryTUN() error {
	tun, _, err := kernel.OpenTUN("nira-doctor", unix.IFF_TUN, 1280)
	if err != nil {
		return err
	}
	return tun.Close()
}

func trySourceRoute() error {
	const protocol, metric = kernel.BorderProtocol, 6472
	keeper, err := kernel.Open(kernel.Mark{Protocol: protocol, Metric: metric, Table: "nira_doctor"}, slog.New(slog.DiscardHandler))
	if err != nil {
		return err
	}
	defer keeper.Close()
	return keeper.Apply(kernel.State{Routes: []kernel.Route{{From: netip.MustParsePrefix("3fff::/20")}}})
}

func tryRule(step expr.Any) func() error {
	return func() error {
		var conn nftables.Conn
		table := conn.AddTable(&nftables.Table{Family: nftables.TableFamilyIPv6, Name: "nira_trial"})
		conn.AddRule(&nftables.Rule{Table: table, Chain: conn.AddChain(&nftables.Chain{Table: table, Name: "trial"}), Exprs: []expr.Any{step}})
		return conn.Flush()
	}
}
