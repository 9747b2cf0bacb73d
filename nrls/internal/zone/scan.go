package zone

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"hash"
	"io/fs"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/miekg/dns"

	"github.com/nira/nira/internal/textfile"
	"github.com/nira/nira/nrls/internal/records"
)

// This file drives the library's parser of master files.

// sources is a master file and those that it includes. The library reads a byte at
// a time, so a mistake is where the last one was read.
type sources struct {
	last   *source
	digest hash.Hash
}

type source struct {
	fs.File // of which the library calls only Read and Close
	reader  *bytes.Reader
	path    string
	text    []byte
	sources *sources
	// The library takes the line after an IPSECKEY record for part of it. So a blank
	// one is slipped in after each of these spans.
	padded [][]int
}

func (s *sources) push(path string, text []byte) *source {
	s.digest.Write(text)
	s.last = &source{reader: bytes.NewReader(text), path: path, text: text, sources: s}
	if bytes.Contains(text, []byte("IPSECKEY")) || bytes.Contains(text, []byte("ipseckey")) {
		s.last.padded = regexp.MustCompile(`(?i)\sIPSECKEY[ \t][^\n(;]*(\([^)]*\))?.*\n`).FindAllIndex(text, -1)
	}
	return s.last
}

// Open implements fs.FS, for $INCLUDE.
func (s *sources) Open(name string) (fs.File, error) {
	text, err := textfile.ReadUpTo("/"+name, maxFile)
	if err != nil {
		return nil, err
	}
	return s.push("/"+name, text), nil
}

func (s *source) Read(p []byte) (int, error) { return s.reader.Read(p) }
func (s *source) Close() error               { return nil }

func (s *source) ReadByte() (byte, error) {
	if s.sources.last = s; len(s.padded) > 0 && s.padded[0][1] == len(s.text)-s.reader.Len() {
		s.padded = s.padded[1:]
		return '\n', nil
	}
	return s.reader.ReadByte()
}

func (s *sources) mistake(err error) *textfile.Error {
	at := s.last
	read := at.text[:max(0, len(at.text)-at.reader.Len()-1)]
	return &textfile.Error{File: at.path, Line: 1 + bytes.Count(read, []byte("\n")), Err: err}
}

// scan gives each record of a master file to a function, and returns a digest of the text.
func scan(origin, path string, text []byte, each func(records.Name, records.Record) error) ([]byte, error) {
	files := &sources{digest: sha256.New()}
	absolute, _ := filepath.Abs(path) // without it, only $INCLUDE fails
	parser := dns.NewZoneParser(files.push(path, text), origin, absolute)
	parser.SetDefaultTTL(defaultTTL)
	parser.SetIncludeAllowed(true)
	parser.SetIncludeFS(files)
	for rr, ok := parser.Next(); ok; rr, ok = parser.Next() {
		name, r, err := records.From(rr)
		if err == nil && rr.Header().Class != dns.ClassINET {
			err = errors.New("only the class IN is served; remove the record")
		} else if err == nil {
			err = each(name, r)
		}
		if err != nil {
			return nil, files.mistake(err)
		}
	}
	if err := parser.Err(); err != nil {
		_, message, _ := strings.Cut(err.Error(), "dns: ")
		message, place, _ := strings.Cut(message, " at line: ")
		hint := "write each record as NAME TTL TYPE DATA"
		if origin == "" && strings.Contains(message, "name") {
			hint = `if the name is relative, start the file with "$ORIGIN ZONE."`
		}
		if files.last.reader.Len() == 0 {
			hint += ", and close every quote and parenthesis above"
		}
		mistake := files.mistake(fmt.Errorf("%.200s; %s", message, hint))
		if strings.HasPrefix(place, fmt.Sprint(mistake.Line-1, ":")) { // it has looked ahead
			mistake.Line--
		}
		return nil, mistake
	}
	return files.digest.Sum(nil), nil
}
