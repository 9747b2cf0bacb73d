package profiles

import (
	"context"
	"os"
	"path/filepath"

	"github.com/fsnotify/fsnotify"

	"github.com/nira/nira/internal/loop"
)

// Watch returns a channel that signals each edit, until the context ends. It is nil
// if the file must be polled: it is a link, its folder is missing, or inotify is full.
func (f *File) Watch(ctx context.Context) <-chan struct{} {
	if _, err := os.Readlink(f.Path); err == nil {
		return nil
	}
	watcher, err := fsnotify.NewWatcher()
	if err != nil {
		return nil
	}
	// Editors replace a file, so the watch is on its folder.
	if watcher.Add(filepath.Dir(f.Path)) != nil {
		_ = watcher.Close()
		return nil
	}
	edited := make(chan struct{}, 1)
	go func() {
		defer watcher.Close()
		for {
			select {
			case event := <-watcher.Events:
				if filepath.Base(event.Name) == filepath.Base(f.Path) {
					loop.Signal(edited)
				}
			case <-watcher.Errors: //nolint:errcheck // whichever it is, events were lost
				loop.Signal(edited)
			case <-ctx.Done():
				return
			}
		}
	}()
	return edited
}
