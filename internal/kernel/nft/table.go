// Package nft describes an nftables table as a value, which can be compared
// with the last one and installed in one transaction.
package nft

import (
	"errors"
	"fmt"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/binaryutil"
	"github.com/google/nftables/expr"
	"github.com/mdlayher/netlink"
)

// Table is a table's contents. One without chains is removed.
type Table struct {
	// Netdev selects the netdev family in place of ip6.
	Netdev bool
	Sets   []Set
	Chains []Chain
}

// Set is a named set.
type Set struct {
	Name     string
	Type     nftables.SetDatatype
	Elements [][]byte
}

// Chain is a base chain, whose policy is to accept.
type Chain struct {
	Name     string
	Type     nftables.ChainType
	Hook     *nftables.ChainHook
	Priority nftables.ChainPriority
	Device   string
	Rules    []Rule
}

// Rule is a rule, or a part of one.
type Rule []expr.Any

// When joins matches and actions into a rule.
func When(parts ...Rule) Rule { return slices.Concat(parts...) }

// Dial opens a lasting connection to the calling thread's namespace. It returns
// the connection's netlink port, which tells our own events from others'.
func Dial() (conn *nftables.Conn, port uint32, err error) {
	// A transaction is one datagram, and each of its messages is acknowledged.
	const buffer = 32 << 20
	conn, err = nftables.New(nftables.AsLasting(), nftables.WithSockOptions(func(c *netlink.Conn) error {
		port = c.PID()
		return errors.Join(c.SetReadBuffer(buffer), c.SetWriteBuffer(buffer))
	}))
	return conn, port, err
}

// Replace installs a table in place of any other of its name.
func Replace(conn *nftables.Conn, name string, t Table) error {
	table := &nftables.Table{Name: name, Family: nftables.TableFamilyIPv6}
	if t.Netdev {
		table.Family = nftables.TableFamilyNetdev
	}
	conn.DelTable(conn.AddTable(table)) // which cannot fail for its absence
	var err error
	if len(t.Chains) > 0 {
		conn.AddTable(table)
		for _, s := range t.Sets {
			err = errors.Join(err, addSet(conn, table, s))
		}
	}
	for _, c := range t.Chains {
		chain := conn.AddChain(&nftables.Chain{Name: c.Name, Table: table, Type: c.Type, Hooknum: c.Hook, Priority: &c.Priority, Device: c.Device})
		for _, rule := range c.Rules {
			conn.AddRule(&nftables.Rule{Table: table, Chain: chain, Exprs: rule})
		}
	}
	if err = errors.Join(err, conn.Flush()); err != nil {
		return fmt.Errorf("installing the nftables table %s: %w", name, firstOf(err))
	}
	return nil
}

// firstOf returns the first of joined errors. The rest follow from it.
func firstOf(err error) error {
	if joined, ok := errors.AsType[interface {
		error
		Unwrap() []error
	}](err); ok {
		return firstOf(joined.Unwrap()[0])
	}
	return err
}

func addSet(conn *nftables.Conn, table *nftables.Table, s Set) error {
	const perMessage = 512 // an attribute holds 64 KiB
	set := &nftables.Set{Table: table, Name: s.Name, KeyType: s.Type}
	if s.Type == nftables.TypeIFIndex {
		set.KeyByteOrder = binaryutil.NativeEndian // so that "nft list" shows names
	}
	err := conn.AddSet(set, nil)
	for keys := range slices.Chunk(s.Elements, perMessage) {
		var elements []nftables.SetElement
		for _, key := range keys {
			elements = append(elements, nftables.SetElement{Key: key})
		}
		err = errors.Join(err, conn.SetAddElements(set, elements))
	}
	return err
}
