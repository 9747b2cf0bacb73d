// Package sandbox runs an operator's WebAssembly: algorithms, which turn a snapshot into a table,
// and applets, which measure. A module has bounded memory and time, and no files, network, true
// clock or true randomness. docs/algorithms.md gives the interface.
package sandbox

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/tetratelabs/wazero"
	"github.com/tetratelabs/wazero/api"
	"github.com/tetratelabs/wazero/experimental"
	"github.com/tetratelabs/wazero/imports/wasi_snapshot_preview1"
)

// The limits of a module.
const (
	MaxSize   = 8 << 20  // bytes of code
	MaxMemory = 64 << 20 // bytes
	// MaxTime is for one run. It is twenty times the target for 500 routers, so that a busy router fails no sound module.
	MaxTime = 2 * time.Second
)

const (
	hostModule, meterModule = "nira", "nira-meter"
	// stepsPerTick take well under a millisecond, which is how long the daemon's collector may have to wait.
	stepsPerTick = 20_000
	pageSize     = 64 << 10
	maxLastWords = 160 // bytes
)

// Module is compiled code. Any number of runs may use it at once.
type Module struct {
	runtime  wazero.Runtime
	code     wazero.CompiledModule
	memories memories
	maxTime  time.Duration
}

// Compile takes seconds for a module written in Go. It runs none of the module.
func Compile(ctx context.Context, wasm []byte) (*Module, error) {
	metered, err := meter(wasm)
	if err != nil {
		return nil, err
	}
	m := &Module{maxTime: MaxTime, runtime: wazero.NewRuntimeWithConfig(ctx, wazero.NewRuntimeConfig().WithMemoryLimitPages(MaxMemory/pageSize))}
	if err = m.offer(ctx); err == nil {
		m.code, err = m.runtime.CompileModule(ctx, metered)
	}
	if err != nil {
		m.Close()
		return nil, fmt.Errorf("it does not compile: %s", firstLine(err.Error()))
	}
	return m, nil
}

// Inspect finds much of what Compile would refuse, in a moment.
func Inspect(wasm []byte) error {
	_, err := meter(wasm)
	return err
}

// Close frees the code. No run may be under way.
func (m *Module) Close() { _ = m.runtime.Close(context.Background()) } // only memory is released

// offer makes all that a module can import. WASI's defaults have no files or sockets, and a false clock.
func (m *Module) offer(ctx context.Context) error {
	const i32, f64 = api.ValueTypeI32, api.ValueTypeF64
	host, meter := m.runtime.NewHostModuleBuilder(hostModule), m.runtime.NewHostModuleBuilder(meterModule)
	add := func(to wazero.HostModuleBuilder, name string, f func(*run, api.Memory, []uint64), results []api.ValueType, parameters ...api.ValueType) {
		to.NewFunctionBuilder().WithGoModuleFunction(api.GoModuleFunc(func(ctx context.Context, caller api.Module, stack []uint64) {
			r := ctx.Value(runKey{}).(*run)
			if err := context.Cause(ctx); err != nil {
				r.stop(err)
			}
			f(r, caller.Memory(), stack)
		}), parameters, results).Export(name)
	}
	add(meter, "tick", func(_ *run, _ api.Memory, stack []uint64) { stack[0] = stepsPerTick }, []api.ValueType{i32})
	add(host, "input", (*run).giveInput, nil, i32)
	add(host, "output", (*run).takeTable, nil, i32, i32)
	add(host, "measure", (*run).measure, []api.ValueType{f64}, i32, i32, i32)
	add(host, "advertise", (*run).advertise, nil, i32, i32, i32, i32, f64, i32, i32)
	_, hostErr := host.Instantiate(ctx)
	_, meterErr := meter.Instantiate(ctx)
	_, wasiErr := wasi_snapshot_preview1.Instantiate(ctx, m.runtime)
	return errors.Join(hostErr, meterErr, wasiErr)
}

// instance is a module's memory. It starts with its first call, and a failed one ends it.
type instance struct {
	*Module
	started api.Module
	stderr  lastWords
}

func (i *instance) close() {
	if i.started != nil {
		_ = i.started.Close(context.Background()) // only memory is released
		i.started = nil
	}
}

// call runs an export, which takes the size of the input.
func (i *instance) call(ctx context.Context, export string, r *run) (err error) {
	if f := i.code.ExportedFunctions()[export]; f == nil || len(f.ParamTypes()) != 1 || len(i.code.ExportedMemories()) == 0 {
		return fmt.Errorf("it does not export %s and its memory; write it with the package algorithm, and build it with -buildmode=c-shared", export)
	}
	ctx, cancel := context.WithTimeoutCause(context.WithValue(ctx, runKey{}, r), i.maxTime, fmt.Errorf("it was stopped at the limit of %v; look for an endless loop", i.maxTime))
	defer cancel()
	i.stderr = nil
	if i.started == nil {
		config := wazero.NewModuleConfig().WithName("").WithStartFunctions("_initialize").WithStderr(&i.stderr)
		if i.started, err = i.runtime.InstantiateModule(experimental.WithMemoryAllocator(ctx, &i.memories), i.code, config); err != nil {
			i.started = nil
		}
	}
	if err == nil {
		_, err = i.started.ExportedFunction(export).Call(ctx, uint64(len(r.input)))
	}
	if err == nil {
		return nil
	}
	i.close()
	switch said := string(i.stderr); {
	case r.err != nil:
		return r.err
	case strings.Contains(said, "out of memory"):
		return fmt.Errorf("it was stopped at the limit of %d MiB of memory; have it keep less", MaxMemory>>20)
	case said != "":
		return fmt.Errorf("it trapped, having said %q", firstLine(said))
	}
	return fmt.Errorf("it trapped: %s", firstLine(err.Error()))
}

// lastWords is the start of what a module writes to its standard error in one run.
type lastWords []byte

func (w *lastWords) Write(p []byte) (int, error) {
	*w = append(*w, p[:min(len(p), maxLastWords-len(*w))]...)
	return len(p), nil
}

func firstLine(text string) string {
	line, _, _ := strings.Cut(text, "\n")
	return fmt.Sprintf("%.*s", maxLastWords, line)
}
