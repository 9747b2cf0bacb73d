package sandbox

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
)

// Compiled code cannot be interrupted, not even by Go's collector, which would stop the whole
// daemon to wait for it. wazero's remedy leaves that code at the head of every loop, and Go
// compiles each jump to one. So we rewrite the module: it counts its steps in a global, and calls
// the host's "tick" when they run out, which returns more or ends the run.

const magic = "\x00asm\x01\x00\x00\x00"

// maxTable is in entries. A Go module has one for each function, and 4,096 more.
const maxTable = 1 << 18

const (
	sectionCustom = iota
	sectionType
	sectionImport
	sectionFunction
	sectionTable
	sectionMemory
	sectionGlobal
	sectionExport
	sectionStart
	sectionElement
	sectionCode
	sectionData
	sectionDataCount
)

const (
	opBlock        = 0x02
	opLoop         = 0x03
	opIf           = 0x04
	opEnd          = 0x0b
	opBranch       = 0x0c
	opBranchIf     = 0x0d
	opBranchTable  = 0x0e
	opCall         = 0x10
	opCallIndirect = 0x11
	opSelectTyped  = 0x1c
	opLocalGet     = 0x20
	opGlobalGet    = 0x23
	opGlobalSet    = 0x24
	opTableSet     = 0x26
	opFirstLoad    = 0x28
	opLastStore    = 0x3e
	opMemorySize   = 0x3f
	opMemoryGrow   = 0x40
	opConstI32     = 0x41
	opConstI64     = 0x42
	opConstF32     = 0x43
	opConstF64     = 0x44
	opLessI32      = 0x48
	opSubtractI32  = 0x6b
	opShiftI32     = 0x76
	opLastNumeric  = 0xc4
	opRefNull      = 0xd0
	opRefIsNull    = 0xd1
	opRefFunction  = 0xd2
	opExtended     = 0xfc

	typeI32      = 0x7f
	typeFunction = 0x60
	typeNone     = 0x40
	kindFunction = 0
)

// metering is one module's rewrite. Tick becomes its last import, so each function of its own moves up by one.
type metering struct {
	types, imports, globals uint64
	// The code to add: for one step, for a call to the host, and before an instruction whose last operand is a length.
	step, host, bulk []byte
}

// meter returns a module that counts its steps.
func meter(module []byte) ([]byte, error) {
	if len(module) > MaxSize {
		return nil, fmt.Errorf("it has %d bytes, and the limit is %d MiB; build it with -ldflags=-s, and import less", len(module), MaxSize>>20)
	}
	body, ok := bytes.CutPrefix(module, []byte(magic))
	if !ok {
		return nil, errors.New("it is not WebAssembly; build it with GOOS=wasip1 GOARCH=wasm go build -buildmode=c-shared")
	}
	sections := map[byte][]byte{sectionType: {0}, sectionImport: {0}, sectionGlobal: {0}}
	c := cursor{data: body}
	for c.more() {
		id := c.byte()
		sections[id] = c.take(c.number())
	}
	var m metering
	out := []byte(magic)
	for _, id := range []byte{
		sectionType, sectionImport, sectionFunction, sectionTable, sectionMemory, sectionGlobal,
		sectionExport, sectionStart, sectionElement, sectionDataCount, sectionCode, sectionData,
	} {
		if content, ok := sections[id]; ok && c.err == nil {
			content, c.err = m.section(id, &cursor{data: content})
			out = append(append(out, id), sized(content)...)
		}
	}
	return out, c.err
}

func (m *metering) section(id byte, c *cursor) ([]byte, error) {
	// extend reads a list, and adds items to its end.
	extend := func(item func(), added ...[]byte) (count uint64) {
		c.replace(func() []byte { count = c.number(); return encoded(count + uint64(len(added))) })
		for i := uint64(0); i < count && c.err == nil; i++ {
			item()
		}
		c.insert(slices.Concat(added...))
		return count
	}
	switch id {
	case sectionType:
		m.types = extend(func() { c.byte(); c.take(c.number()); c.take(c.number()) }, []byte{typeFunction, 0, 1, typeI32})
	case sectionImport:
		m.imports = extend(func() {
			from, name := c.take(c.number()), c.take(c.number())
			if c.byte() != kindFunction || string(from) == meterModule {
				c.fail(fmt.Errorf("it imports %.40q from %.40q, which the router does not offer", name, from))
			}
			c.number()
		}, slices.Concat(sized([]byte(meterModule)), sized([]byte("tick")), []byte{kindFunction}, encoded(m.types)))
	case sectionTable:
		var entries uint64
		c.each(func() {
			c.byte()
			bounded := c.byte() != 0
			if entries += min(c.number(), maxTable) + 1; entries > maxTable {
				c.fail(fmt.Errorf("its tables pass the limit of %d entries", maxTable))
			} else if bounded {
				c.number()
			}
		})
	case sectionGlobal:
		counter := []byte{typeI32, 1, opConstI32, 0, opEnd}
		m.globals = extend(func() { c.take(2); m.expression(c) }, counter, counter)
		m.prepare()
	case sectionExport:
		c.each(func() {
			if c.take(c.number()); c.byte() == kindFunction {
				m.function(c)
			} else {
				c.number()
			}
		})
	case sectionStart:
		m.function(c)
	case sectionElement:
		c.each(func() { m.element(c) })
	case sectionCode:
		c.each(func() { c.replace(func() []byte { return m.body(c) }) })
	default:
		return c.data, nil
	}
	return c.finish()
}

func (m *metering) prepare() {
	global := func(op byte, index uint64) []byte { return append([]byte{op}, encoded(index)...) }
	get, set := global(opGlobalGet, m.globals), global(opGlobalSet, m.globals)
	getLength, setLength := global(opGlobalGet, m.globals+1), global(opGlobalSet, m.globals+1)
	spend := func(amount ...byte) []byte {
		return slices.Concat(get, amount, []byte{opSubtractI32}, set,
			get, []byte{opConstI32, 0, opLessI32, opIf, typeNone, opCall}, encoded(m.imports), set, []byte{opEnd})
	}
	m.step = spend(opConstI32, 1)
	m.host = spend(opConstI32, 0x80, 0x08) // 1,024
	// Sixteen bytes are a step.
	m.bulk = slices.Concat(setLength, spend(slices.Concat(getLength, []byte{opConstI32, 4, opShiftI32})...), getLength)
}

// function renumbers a reference to one, and reports whether it is the host's.
func (m *metering) function(c *cursor) (imported bool) {
	c.replace(func() []byte {
		index := min(c.number(), 1<<32)
		if imported = index < m.imports; imported {
			return encoded(index)
		}
		return encoded(index + 1)
	})
	return imported
}

func (m *metering) element(c *cursor) {
	const passive, explicit, expressions = 1, 2, 4
	flags := c.number()
	if flags&passive == 0 {
		if flags&explicit != 0 {
			c.number()
		}
		m.expression(c)
	}
	if flags&(passive|explicit) != 0 {
		c.byte()
	}
	c.each(func() {
		if flags&expressions != 0 {
			m.expression(c)
		} else {
			m.reference(c)
		}
	})
}

// reference refuses the host's functions, since a call through a table would not be charged for one.
func (m *metering) reference(c *cursor) {
	if m.function(c) {
		c.fail(errors.New("it takes the address of an imported function; call those directly"))
	}
}

// expression reads a constant one, which has no blocks.
func (m *metering) expression(c *cursor) {
	for ended := false; !ended && c.err == nil; {
		ended = m.instruction(c) == opEnd
	}
}

// body counts a step on entry too, since recursion needs no loop.
func (m *metering) body(section *cursor) []byte {
	c := &cursor{data: section.take(section.number())}
	c.each(func() { c.number(); c.byte() })
	c.insert(m.step)
	for c.more() {
		m.instruction(c)
	}
	code, err := c.finish()
	if err != nil {
		section.fail(err)
	}
	return sized(code)
}

func (m *metering) instruction(c *cursor) byte {
	if c.more() && c.data[c.at] == opExtended {
		m.extended(c)
		return opExtended
	}
	op := c.byte()
	switch {
	case op == opLoop:
		c.skipSigned()
		c.insert(m.step)
	case op == opRefFunction:
		m.reference(c)
	case op == opCall:
		if m.function(c) {
			c.insert(m.host)
		}
	case op == opGlobalGet || op == opGlobalSet:
		if c.number() >= m.globals { // it would be one of ours
			c.fail(errDamaged)
		}
	case op == opBranchTable:
		c.each(func() { c.number() })
		c.number()
	case op == opSelectTyped:
		c.take(c.number())
	case op == opCallIndirect || opFirstLoad <= op && op <= opLastStore:
		c.number()
		c.number()
	case op == opBlock || op == opIf || op == opBranch || op == opBranchIf || opLocalGet <= op && op <= opTableSet ||
		op == opMemorySize || op == opMemoryGrow || op == opConstI32 || op == opConstI64 || op == opRefNull:
		c.skipSigned()
	case op == opConstF32:
		c.take(4)
	case op == opConstF64:
		c.take(8)
	case op > opLastNumeric && op != opRefIsNull:
		c.fail(fmt.Errorf("it has the instruction %#x; build it without SIMD and threads", op))
	}
	return op
}

func (m *metering) extended(c *cursor) {
	const memoryInit, dataDrop, memoryCopy, memoryFill, tableInit, elementDrop, tableCopy, tableSize, tableFill = 8, 9, 10, 11, 12, 13, 14, 16, 17
	c.insert(nil)
	c.byte()
	switch op := c.number(); op {
	case memoryInit, memoryCopy, tableInit, tableCopy:
		c.number()
		fallthrough
	case memoryFill, tableFill:
		c.number()
		c.out = append(c.out, m.bulk...) // the instruction itself is yet to be copied
	case dataDrop, elementDrop, tableSize:
		c.number()
	default:
		if op >= memoryInit {
			c.fail(errors.New("it grows a table, or has an unknown instruction; build it for WebAssembly 1.0"))
		}
	}
}
