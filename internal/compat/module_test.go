package compat

import (
	"bytes"
	"encoding/json"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"strings"
	"sync"
	"testing"
)

const modulePath = "github.com/nira/nira/"

// listed is a package, as "go list" gives it.
type listed struct {
	ImportPath, Name, Dir, Export string
	Standard                      bool
	GoFiles, Imports              []string
}

// module is our packages as they are on Linux, without their tests, and all that they import.
type module struct {
	types.Importer
	files    *token.FileSet
	packages map[string]listed
}

// listing takes seconds, and is the same for every test.
var listing = sync.OnceValues(func() ([]byte, error) {
	list := exec.Command("go", "list", "-export", "-deps", "-json=ImportPath,Name,Dir,Export,Standard,GoFiles,Imports", modulePath+"...")
	list.Env, list.Stderr = append(os.Environ(), "GOOS=linux", "CGO_ENABLED=0"), os.Stderr
	return list.Output()
})

func load(t *testing.T) module {
	m := module{files: token.NewFileSet(), packages: map[string]listed{}}
	for decoder := json.NewDecoder(bytes.NewReader(must(listing())(t))); decoder.More(); {
		var p listed
		if err := decoder.Decode(&p); err != nil {
			t.Fatal(err)
		}
		m.packages[p.ImportPath] = p
	}
	m.Importer = importer.ForCompiler(m.files, "gc", func(path string) (io.ReadCloser, error) { return os.Open(m.packages[path].Export) })
	return m
}

// ours returns the packages of this module, by folder.
func (m module) ours() map[string]listed {
	ours := map[string]listed{}
	for path, p := range m.packages {
		if folder, ok := strings.CutPrefix(path, modulePath); ok {
			ours[folder] = p
		}
	}
	return ours
}

func internal(path string) bool { return strings.Contains("/"+path+"/", "/internal/") }
