package keys

import (
	"log/slog"
	"os"
	"runtime"
)

// Exposed reports whether every user may read or write a file. On Windows, its mode does not tell.
func Exposed(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.Mode().Perm()&0o006 != 0 && runtime.GOOS != "windows"
}

// WarnIfExposed logs each such file of private keys. A path may be empty.
func WarnIfExposed(log *slog.Logger, paths ...string) {
	for _, path := range paths {
		if Exposed(path) {
			log.Warn("every user can get at a private key; run: chmod 600 "+path, "file", path)
		}
	}
}
