package graph

import (
	"bufio"
	"bytes"
	"compress/bzip2"
	"compress/gzip"
	"fmt"
	"io"
	"os"
	"regexp"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/speaker"
	"github.com/nira/nira/internal/textfile"
	"github.com/nira/nira/internal/topology"
)

// maxSize is the largest file, once unpacked. That of 2025 has 11 MB.
const maxSize = 128 << 20

// File is what a file says, before a Core is chosen.
type File struct {
	// Topology is nil for a relationship file.
	Topology *topology.Topology

	path              string
	names             []addressing.Domain
	budgets           []speaker.Budget
	transit, peerings []link // a provider comes before its customer
	clique            []int
}

// link is two places in a list of domains.
type link [2]int

func (l link) sorted() link { return link{min(l[0], l[1]), max(l[0], l[1])} }

// Read reads a topology or a relationship file, which may be packed with gzip or bzip2. An
// empty path means the paper's example.
func Read(path string) (*File, error) {
	if path == "" {
		t, err := topology.Load(path)
		if err != nil {
			return nil, err
		}
		return FromTopology("the example", t), nil
	}
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	data, err := unpack(bufio.NewReader(file))
	if err != nil {
		return nil, fmt.Errorf("reading %s: %w; check that the file is whole", path, err)
	} else if len(data) > maxSize {
		return nil, fmt.Errorf("%s holds more than the limit of %d MiB; check that it is the right file", path, maxSize>>20)
	}
	return Parse(path, data)
}

func unpack(file *bufio.Reader) (data []byte, err error) {
	var text io.Reader = file
	switch magic, _ := file.Peek(3); {
	case bytes.HasPrefix(magic, []byte{0x1f, 0x8b}):
		if text, err = gzip.NewReader(file); err != nil {
			return nil, err
		}
	case string(magic) == "BZh":
		text = bzip2.NewReader(file)
	}
	return io.ReadAll(io.LimitReader(text, maxSize+1))
}

// Parse is Read for a file's unpacked bytes.
func Parse(path string, data []byte) (*File, error) {
	text, err := textfile.Normalize(path, data)
	if err != nil {
		return nil, err
	}
	// Only a topology has a colon outside its comments, and before any bar.
	first := regexp.MustCompile(`(?m)^[^#\n:|]*[:|]`).Find(text)
	if !bytes.HasSuffix(first, []byte(":")) {
		return parseRelationships(path, text)
	} else if len(text) > textfile.MaxSize {
		return nil, fmt.Errorf("%s is larger than a topology's limit of %d MiB; write it as a relationship file", path, textfile.MaxSize>>20)
	}
	t, err := topology.Parse(path, text)
	if err != nil {
		return nil, err
	}
	return FromTopology(path, t), nil
}

// FromTopology takes the contracts and budgets of a topology.
func FromTopology(path string, t *topology.Topology) *File {
	f, place := &File{Topology: t, path: path}, map[addressing.Domain]int{}
	for i, d := range t.Domains {
		if f.names, f.budgets, place[d.Name] = append(f.names, d.Name), append(f.budgets, d.Budget.OrDefault()), i; d.Core {
			f.clique = append(f.clique, i)
		}
	}
	for _, l := range t.Links {
		switch ends := (link{place[l.Between[0]], place[l.Between[1]]}); l.Kind {
		case topology.Transit:
			f.transit = append(f.transit, ends)
		case topology.Peering:
			f.peerings = append(f.peerings, ends)
		}
	}
	return f
}
