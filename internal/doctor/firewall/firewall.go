// Package firewall works out what other people's nftables rules, which include those of
// iptables-nft, would do with the first packet of a connection. It only reads them.
package firewall

import (
	"fmt"
	"slices"
	"strings"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
)

// maxDepth is the kernel's limit on jumps.
const maxDepth = 16

// Hook is where a packet is filtered.
type Hook nftables.ChainHook

// The hooks, as netfilter numbers them.
const (
	Input Hook = 1 + iota
	Forward
	Output
)

// Packet has unknown addresses. So is an interface that is left empty.
type Packet struct {
	IPv4     bool
	Hook     Hook
	Protocol uint8
	Port     uint16
	In, Out  string
}

// Block is a chain that drops a packet.
type Block struct {
	// Chain is as nft writes it: family, table and name.
	Chain string
	// Certain is false if a rule accepts some such packets, by what Packet does not say.
	Certain bool
}

// Rules is a namespace's ruleset, read as it is needed.
type Rules struct {
	conn   *nftables.Conn
	chains []*nftables.Chain
	rules  map[string][]*nftables.Rule
}

// Read needs CAP_NET_ADMIN.
func Read() (*Rules, error) {
	conn, err := nftables.New()
	if err != nil {
		return nil, err
	}
	chains, err := conn.ListChains()
	return &Rules{conn, chains, map[string][]*nftables.Rule{}}, err
}

// Blocks lists the chains that would drop a packet. Any one of them is enough.
func (r *Rules) Blocks(p Packet) (blocks []Block, err error) {
	for _, c := range r.chains {
		if !p.meets(c.Table) || strings.HasPrefix(c.Table.Name, "nira_") || c.Hooknum == nil || Hook(*c.Hooknum) != p.Hook {
			continue
		}
		w := walk{Rules: r, packet: p, table: c.Table}
		end := w.chain(c.Name, 0)
		if w.err != nil {
			return nil, fmt.Errorf("reading %s: %w", name(c.Table, c.Name), w.err)
		} else if end == expr.VerdictDrop || end == expr.VerdictReturn && c.Policy != nil && *c.Policy == nftables.ChainPolicyDrop {
			blocks = append(blocks, Block{name(c.Table, c.Name), !w.mayPass})
		}
	}
	return blocks, nil
}

// family is the packet's, as netfilter numbers it.
func (p Packet) family() nftables.TableFamily {
	if p.IPv4 {
		return nftables.TableFamilyIPv4
	}
	return nftables.TableFamilyIPv6
}

func (p Packet) meets(t *nftables.Table) bool {
	return t.Family == nftables.TableFamilyINet || t.Family == p.family()
}

func family(t *nftables.Table) string {
	return map[nftables.TableFamily]string{nftables.TableFamilyINet: "inet", nftables.TableFamilyIPv4: "ip", nftables.TableFamilyIPv6: "ip6"}[t.Family]
}

func name(t *nftables.Table, chain string) string { return family(t) + " " + t.Name + " " + chain }

// walk follows a packet that matches no rule of which we cannot be sure, and notes whether one of those would save it.
type walk struct {
	*Rules
	packet  Packet
	table   *nftables.Table
	mayPass bool
	// seen keeps the work in step with the size of the table.
	seen map[string]expr.VerdictKind
	err  error
}

// chain returns accept, drop or return.
func (w *walk) chain(chain string, depth int) (end expr.VerdictKind) {
	if end, ok := w.seen[chain]; ok {
		return end
	} else if w.seen == nil {
		w.seen = map[string]expr.VerdictKind{}
	}
	defer func() { w.seen[chain] = end }()
	mayReturn := false
	for _, rule := range w.rulesOf(chain, depth) {
		verdict, certain := w.rule(rule.Exprs)
		kind := verdict.Kind
		if kind == expr.VerdictJump || kind == expr.VerdictGoto {
			if kind = w.chain(verdict.Chain, depth+1); kind == expr.VerdictReturn && verdict.Kind == expr.VerdictJump {
				continue
			}
		}
		if !slices.Contains([]expr.VerdictKind{expr.VerdictAccept, expr.VerdictDrop, expr.VerdictReturn}, kind) {
			continue
		} else if certain {
			w.mayPass = w.mayPass || mayReturn && kind == expr.VerdictDrop
			return kind
		}
		w.mayPass, mayReturn = w.mayPass || kind == expr.VerdictAccept, mayReturn || kind == expr.VerdictReturn
	}
	return expr.VerdictReturn
}

func (w *walk) rulesOf(chain string, depth int) []*nftables.Rule {
	key := name(w.table, chain)
	if _, read := w.rules[key]; !read && w.err == nil && depth <= maxDepth {
		w.rules[key], w.err = w.conn.GetRules(w.table, &nftables.Chain{Name: chain})
	}
	return w.rules[key]
}
