package program

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/interior/program/order"
	"github.com/nira/nira/internal/interior/sandbox"
	"github.com/nira/nira/internal/textfile"
)

const (
	// maxStored is room for three full programs, and one more on its way.
	maxStored = 4 * (order.MaxClasses + order.MaxApplets)
	// unclaimed is how long a module that the operator has brought is kept for the order that will name it.
	unclaimed = time.Minute
	// fetchTime bounds one attempt.
	fetchTime = 2 * time.Minute
)

// errAbsent passes with time: a module spreads from neighbour to neighbour.
var errAbsent = errors.New(`no neighbour has given it yet; if none has it, repeat "nira interior load"`)

// library keeps signed modules on disk, named by their hashes. It is safe for concurrent use.
type library struct {
	folder string
	router Router
	// compiling lets one module take a core at a time.
	compiling sync.Mutex
	storing   sync.Mutex
}

// read returns nil for a module that is missing, or that the disk has damaged.
func (l *library) read(hash string) []byte {
	if signed, err := order.ReadModule(filepath.Join(l.folder, hash)); err == nil && order.Hash(signed) == hash {
		return signed
	}
	return nil
}

// accept stores what the operator brings.
func (l *library) accept(signed []byte) error {
	if _, err := l.router.VerifyModule(signed); err != nil {
		return api.Errorf(http.StatusBadRequest, `the module is refused: %v; have a software master of this domain run "nira interior sign"`, err)
	} else if stored, _ := os.ReadDir(l.folder); len(stored) >= maxStored {
		return api.Errorf(http.StatusConflict, "this router has its limit of %d modules; those that no program names go after %v, so try again then", maxStored, unclaimed)
	}
	return l.store(signed)
}

func (l *library) store(signed []byte) error {
	l.storing.Lock()
	defer l.storing.Unlock()
	if err := textfile.Replace(filepath.Join(l.folder, order.Hash(signed)), signed, 0o600); err != nil {
		return fmt.Errorf("storing the module: %w; free some disk space", err)
	}
	return nil
}

// load verifies even a module from the disk, since its signer's certificate may have been revoked since.
func (l *library) load(ctx context.Context, hash string) (*sandbox.Module, error) {
	signed, stored := l.read(hash), true
	if signed == nil {
		fetching, cancel := context.WithTimeout(ctx, fetchTime)
		defer cancel()
		sum, err := hex.DecodeString(hash)
		if err != nil {
			return nil, err
		} else if signed, err = l.router.Fetch(fetching, [32]byte(sum)); err != nil {
			return nil, errAbsent
		}
		stored = false
	}
	wasm, err := l.router.VerifyModule(signed)
	if err == nil && !stored {
		err = l.store(signed)
	}
	if err != nil {
		return nil, err
	}
	l.compiling.Lock()
	defer l.compiling.Unlock()
	if ctx.Err() != nil {
		return nil, ctx.Err()
	}
	return sandbox.Compile(ctx, wasm)
}

// purge removes all but some, and reports whether it has spared any for being new.
func (l *library) purge(now time.Time, keep []string) (spared bool) {
	l.storing.Lock()
	defer l.storing.Unlock()
	stored, _ := os.ReadDir(l.folder) // the next purge tries again
	for _, file := range stored {
		if info, err := file.Info(); err != nil || slices.Contains(keep, file.Name()) {
			continue
		} else if now.Sub(info.ModTime()).Abs() < unclaimed {
			spared = true
		} else {
			_ = os.Remove(filepath.Join(l.folder, file.Name())) // likewise
		}
	}
	return spared
}
