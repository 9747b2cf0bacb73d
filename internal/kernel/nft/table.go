// Package nft describes an nftables table as a value, which can be compared
// with the last one and installed in one transaction.
package nft

import (
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/binaryutil"
	"github.com/google/nftables/expr"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// Table is a table's contents. One without chains is removed.
type Table struct {
	// Netdev selects the netdev family in place of ip6.
	Netdev bool
	Sets   []Set
	Chains []Chain
}

// Set is a named set, or a map if it has a Value.
type Set struct {
	Name        string
	Type, Value nftables.SetDatatype
	// Elements holds each key's value, as raw bytes. A verdict is the chain to go to, or empty to return.
	// Update spends no time on a map that both tables share.
	Elements map[string]string
	// Timeout is set for a set that rules fill.
	Timeout time.Duration
	// Size bounds a set. Any other that has one is a hash table that never grows, and is quicker for it.
	Size uint32
	// Ranged means that it is filled by PutRange.
	Ranged bool
	// Counted elements count the packets that match them. No change to the rest of the table resets them.
	Counted bool
}

// Opaque is the type of a key of any number of words, of 4 bytes each. "nft list" shows it as one number.
func Opaque(words int) nftables.SetDatatype {
	t := nftables.TypeInteger
	t.Bytes = uint32(4 * words)
	return t
}

// Put adds an element, whose key is made of some parts.
func (s *Set) Put(value []byte, key ...[]byte) {
	if s.Elements == nil {
		s.Elements = map[string]string{}
	}
	s.Elements[string(slices.Concat(key...))] = string(value)
}

// PutRange adds the keys from one up to another, which is left out. Keys compare as strings of bytes, and no two ranges may overlap.
func (s *Set) PutRange(value, start, end []byte) { s.Put(value, start, end) }

// Chain is a chain, whose policy is to accept. One without a Hook is only jumped to.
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
	table := t.handle(name)
	kept, err := empty(conn, table, t.Sets)
	if len(t.Chains) > 0 {
		conn.AddTable(table)
		for _, c := range t.Chains {
			conn.AddChain(c.handle(table))
		}
		for _, s := range t.Sets {
			if old, ok := kept[s.Name]; ok {
				err = errors.Join(err, updateSet(conn, s.handle(table), old, s.Elements))
			} else {
				err = errors.Join(err, addSet(conn, table, s))
			}
		}
	}
	for _, c := range t.Chains {
		c.addRules(conn, table)
	}
	return flush(conn, name, err)
}

// empty removes all of a table but those counted sets that are still wanted, and returns their elements.
func empty(conn *nftables.Conn, table *nftables.Table, wanted []Set) (kept map[string]map[string]string, err error) {
	kept = map[string]map[string]string{}
	var sets []*nftables.Set
	if slices.ContainsFunc(wanted, func(s Set) bool { return s.Counted }) {
		sets, _ = conn.GetSets(table) // there may be no such table
	}
	if len(sets) == 0 {
		conn.DelTable(conn.AddTable(table)) // which cannot fail for its absence
		return kept, nil
	}
	chains, err := conn.ListChainsOfTableFamily(table.Family)
	conn.FlushTable(table)
	for _, set := range sets {
		if !slices.ContainsFunc(wanted, func(s Set) bool { return s.Counted && s.Name == set.Name }) {
			conn.DelSet(set)
			continue
		}
		kept[set.Name] = map[string]string{}
		err = errors.Join(err, Counts(conn, table.Name, set.Name, func(key []byte, _, _ uint64) { kept[set.Name][string(key)] = "" }))
	}
	for _, c := range chains { // which no set leads to now
		if c.Table.Name == table.Name {
			conn.DelChain(c)
		}
	}
	return kept, err
}

// Counts gives a function each element of a counted set of the family ip6, if that exists.
func Counts(conn *nftables.Conn, table, set string, each func(key []byte, packets, bytes uint64)) error {
	elements, err := conn.GetSetElements(&nftables.Set{Table: Table{}.handle(table), Name: set})
	if err != nil && !strings.Contains(err.Error(), unix.ENOENT.Error()) { // the library keeps only the text
		return fmt.Errorf("reading the nftables set %s: %w", set, err)
	}
	for _, e := range elements {
		if e.Counter != nil {
			each(e.Key, e.Counter.Packets, e.Counter.Bytes)
		}
	}
	return nil
}

// Update turns one table into another, in one transaction. Unless their hooks differ it changes only what
// does, which is quick, and keeps counters. A set keeps its type for as long as it keeps its name.
func Update(conn *nftables.Conn, name string, from, to Table) error {
	if len(to.Chains) == 0 && len(from.Chains) == 0 {
		return nil
	} else if len(to.Chains) == 0 || len(from.Chains) == 0 || !slices.Equal(from.hooks(), to.hooks()) {
		return Replace(conn, name, to)
	}
	table, sets, chains := to.handle(name), map[string]Set{}, map[string]Chain{}
	for _, s := range from.Sets {
		sets[s.Name] = s
	}
	for _, c := range from.Chains {
		chains[c.Name] = c
	}
	for _, c := range to.Chains {
		if _, ok := chains[c.Name]; !ok {
			conn.AddChain(c.handle(table))
		}
	}
	var err error
	for _, s := range to.Sets {
		if old, ok := sets[s.Name]; ok {
			err = errors.Join(err, updateSet(conn, s.handle(table), old.Elements, s.Elements))
		} else {
			err = errors.Join(err, addSet(conn, table, s))
		}
		delete(sets, s.Name)
	}
	for _, c := range to.Chains {
		if old, ok := chains[c.Name]; !ok {
			c.addRules(conn, table)
		} else if !reflect.DeepEqual(c.Rules, old.Rules) {
			conn.FlushChain(c.handle(table))
			c.addRules(conn, table)
		}
		delete(chains, c.Name)
	}
	// Nothing can be deleted while a rule names it.
	for _, c := range chains {
		conn.FlushChain(c.handle(table))
	}
	for _, s := range sets {
		conn.DelSet(s.handle(table))
	}
	for _, c := range chains {
		conn.DelChain(c.handle(table))
	}
	return flush(conn, name, err)
}

// hooks returns the name and the device of each chain that has one.
func (t Table) hooks() (hooks [][2]string) {
	for _, c := range t.Chains {
		if c.Hook != nil {
			hooks = append(hooks, [2]string{c.Name, c.Device})
		}
	}
	return hooks
}

func (t Table) handle(name string) *nftables.Table {
	if t.Netdev {
		return &nftables.Table{Name: name, Family: nftables.TableFamilyNetdev}
	}
	return &nftables.Table{Name: name, Family: nftables.TableFamilyIPv6}
}

func (c Chain) handle(table *nftables.Table) *nftables.Chain {
	if c.Hook == nil {
		return &nftables.Chain{Name: c.Name, Table: table}
	}
	return &nftables.Chain{Name: c.Name, Table: table, Type: c.Type, Hooknum: c.Hook, Priority: &c.Priority, Device: c.Device}
}

func (c Chain) addRules(conn *nftables.Conn, table *nftables.Table) {
	for _, rule := range c.Rules {
		conn.AddRule(&nftables.Rule{Table: table, Chain: c.handle(table), Exprs: rule})
	}
}

func flush(conn *nftables.Conn, name string, earlier error) error {
	if err := errors.Join(earlier, conn.Flush()); err != nil {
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

func (s Set) handle(table *nftables.Table) *nftables.Set {
	set := &nftables.Set{Table: table, Name: s.Name, KeyType: s.Type, DataType: s.Value, IsMap: s.Value != nftables.SetDatatype{}, Counter: s.Counted, Interval: s.Ranged, Size: s.Size}
	set.Dynamic, set.HasTimeout, set.Timeout = s.Timeout > 0, s.Timeout > 0, s.Timeout
	if s.Ranged { // "nft list" crashes on the ranges of a joined type, unless they are a range for each part
		set.KeyType = nftables.TypeInteger
		set.KeyType.Bytes = s.Type.Bytes
	} else if s.Type == nftables.TypeIFIndex || s.Type == nftables.TypeMark {
		set.KeyByteOrder = binaryutil.NativeEndian // so that "nft list" shows them rightly
	}
	return set
}

// numbering guards the library's one counter of sets, since a daemon's tables have different goroutines.
var numbering sync.Mutex

func addSet(conn *nftables.Conn, table *nftables.Table, s Set) error {
	set := s.handle(table)
	numbering.Lock()
	err := conn.AddSet(set, nil)
	numbering.Unlock()
	return errors.Join(err, changeElements(conn.SetAddElements, set, s.Elements, nil, true))
}

func updateSet(conn *nftables.Conn, set *nftables.Set, old, next map[string]string) error {
	if reflect.ValueOf(old).UnsafePointer() == reflect.ValueOf(next).UnsafePointer() {
		return nil
	}
	return errors.Join(changeElements(conn.SetDeleteElements, set, old, next, false), changeElements(conn.SetAddElements, set, next, old, true))
}

// changeElements adds or deletes those of some elements that others lack.
func changeElements(change func(*nftables.Set, []nftables.SetElement) error, set *nftables.Set, these, others map[string]string, values bool) (err error) {
	const perMessage = 512 // an attribute holds 64 KiB
	var elements []nftables.SetElement
	for key, value := range these {
		if other, ok := others[key]; ok && other == value {
			continue
		}
		e := nftables.SetElement{Key: []byte(key)}
		if values && set.DataType == nftables.TypeVerdict {
			if e.VerdictData = (&expr.Verdict{Kind: expr.VerdictGoto, Chain: value}); value == "" {
				e.VerdictData.Kind = expr.VerdictReturn
			}
		} else if values {
			e.Val = []byte(value)
		}
		if half := len(key) / 2; set.Interval {
			e.Key = e.Key[:half]
			elements = append(elements, e, nftables.SetElement{Key: []byte(key[half:]), IntervalEnd: true})
		} else {
			elements = append(elements, e)
		}
	}
	for chunk := range slices.Chunk(elements, perMessage) {
		err = errors.Join(err, change(set, chunk))
	}
	return err
}
