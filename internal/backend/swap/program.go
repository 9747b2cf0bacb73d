package swap

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/unix"

	"github.com/nira/nira/internal/valley"
)

const programName = "nira_swap"

// instructions swap the pairs of a packet that has our routing header. They send any other, which is
// an error for the daemon to relay, to the interface tun. Going by helpers, they need no CAP_PERFMON.
func instructions(tun int) asm.Instructions {
	const (
		ethernet, hopLimitAt = 14, 7
		pair, size           = 32, valley.OtherPairAt + 32
		pass, drop           = 0, 2 // TC's verdicts
		// The stack has a copy of both headers.
		headers = -size
	)
	copyBy := func(helper asm.BuiltinFunc, otherwise string) asm.Instructions {
		return asm.Instructions{
			asm.Mov.Reg(asm.R1, asm.R6),
			asm.Mov.Imm(asm.R2, ethernet),
			asm.Mov.Reg(asm.R3, asm.RFP),
			asm.Add.Imm(asm.R3, headers),
			asm.Mov.Imm(asm.R4, size),
			asm.Mov.Imm(asm.R5, 0),
			helper.Call(),
			asm.JNE.Imm(asm.R0, 0, otherwise),
		}
	}
	program := asm.Instructions{asm.Mov.Reg(asm.R6, asm.R1), asm.Mov.Imm(asm.R1, 0)}
	for at := int16(headers); at < 0; at += 8 { // without CAP_PERFMON, what a helper fills must have been written before
		program = append(program, asm.StoreMem(asm.RFP, at, asm.R1, asm.DWord))
	}
	program = append(append(program, copyBy(asm.FnSkbLoadBytes, "other")...),
		asm.LoadMem(asm.R1, asm.RFP, headers+valley.NextHeaderAt, asm.Byte),
		asm.JNE.Imm(asm.R1, unix.IPPROTO_ROUTING, "other"),
		asm.LoadMem(asm.R1, asm.RFP, headers+valley.TypeAt, asm.Byte),
		asm.JNE.Imm(asm.R1, valley.Type, "other"),
		// The kernel forwards the packet twice, for one hop.
		asm.LoadMem(asm.R1, asm.RFP, headers+hopLimitAt, asm.Byte),
		asm.Add.Imm(asm.R1, 1),
		asm.StoreMem(asm.RFP, headers+hopLimitAt, asm.R1, asm.Byte),
		asm.StoreImm(asm.RFP, headers+valley.LeftAt, 0, asm.Byte),
	)
	for at := int16(headers); at < headers+pair; at += 8 {
		program = append(program,
			asm.LoadMem(asm.R1, asm.RFP, at+valley.PairAt, asm.DWord),
			asm.LoadMem(asm.R2, asm.RFP, at+valley.OtherPairAt, asm.DWord),
			asm.StoreMem(asm.RFP, at+valley.PairAt, asm.R2, asm.DWord),
			asm.StoreMem(asm.RFP, at+valley.OtherPairAt, asm.R1, asm.DWord),
		)
	}
	return append(append(program, copyBy(asm.FnSkbStoreBytes, "drop")...),
		asm.Mov.Imm(asm.R0, pass),
		asm.Return(),

		asm.Mov.Imm(asm.R0, drop).WithSymbol("drop"),
		asm.Return(),

		asm.Mov.Imm(asm.R1, int32(tun)).WithSymbol("other"),
		asm.Mov.Imm(asm.R2, 0),
		asm.FnRedirect.Call(),
		asm.Return(),
	)
}

func load(tun int) (*ebpf.Program, ebpf.ProgramID, error) {
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Name: programName, Type: ebpf.SchedCLS, Instructions: instructions(tun)})
	if errors.Is(err, unix.EPERM) { // the library's text blames a limit on memory
		return nil, 0, fmt.Errorf("loading its BPF program: %w; give the daemon CAP_BPF, as the drop-in transit.conf does", unix.EPERM)
	} else if err != nil {
		return nil, 0, fmt.Errorf("loading its BPF program, which takes a kernel with CONFIG_BPF_SYSCALL and CONFIG_NET_CLS_BPF: %w", err)
	}
	info, err := program.Info()
	if err != nil {
		return nil, 0, errors.Join(fmt.Errorf("reading its BPF program: %w", err), program.Close())
	}
	id, _ := info.ID()
	return program, id, nil
}
