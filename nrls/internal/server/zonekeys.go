package server

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"strings"

	"github.com/gin-gonic/gin"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/store"
	"github.com/nira/nira/internal/textfile"
	"github.com/nira/nira/nrls/internal/dnssec"
)

// This file keeps the keys that sign zones. Each zone's are in a file, which an operator
// can copy to a secondary. The database has them too, so that a backup does, and so that
// a lost file does not become a new key that no validator trusts.

const zoneKeyBucket = "zone keys"

func (from source) keyPath(data string) string {
	return filepath.Join(data, keys.ZoneFile(from.origin.String()))
}

// readZoneKeys returns "" if there is no file.
func (from source) readZoneKeys(data string) (string, error) {
	path := from.keyPath(data)
	text, err := textfile.Read(path)
	if errors.Is(err, fs.ErrNotExist) {
		return "", nil
	} else if err != nil {
		return "", err
	} else if _, err := keys.ParseZone(from.origin.String(), string(text)); err != nil {
		return "", fmt.Errorf("%s cannot sign %s: %w; mend it, or move it away to get back the keys that were last used", path, from.origin, err)
	}
	return string(text), nil
}

// signerFor returns nil for a zone that is not to be signed. A backup's keys replace the file's.
func (s *server) signerFor(from source, backup *store.DB) (_ *dnssec.Signer, err error) {
	if !from.Sign {
		return nil, nil
	}
	name, path := from.origin.String(), from.keyPath(s.started.Data)
	var restored, filed string
	if backup != nil {
		restored, _, err = store.Get[string](backup, zoneKeyBucket, name)
	}
	if err == nil && restored == "" {
		filed, err = from.readZoneKeys(s.started.Data)
	}
	stored, _, storeErr := store.Get[string](s.db, zoneKeyBucket, name)
	text := cmp.Or(restored, filed, stored)
	if err = cmp.Or(err, storeErr); err != nil {
		return nil, err
	} else if text == "" && from.file == nil {
		return nil, fmt.Errorf("the secondary zone %s must sign with its primary's key; copy that from the primary's data folder to %s", name, path)
	} else if text == "" {
		if text, err = keys.NewZone(); err != nil {
			return nil, err
		}
	}
	signer, err := dnssec.NewSigner(from.origin, text, s.signing.cache)
	if err == nil && text != stored {
		if err = s.db.Write(store.Put(zoneKeyBucket, name, text)); err == nil {
			s.log.Info(`the zone has new keys; give what "nira nrls ds" prints to its parent, or to its validators`, "zone", name, "file", path, "key_tag", signer.DS[0].KeyTag)
		}
	}
	if err == nil && text != filed {
		err = s.writePrivate(path, text)
	}
	if err != nil {
		return nil, fmt.Errorf("keeping the keys of %s: %w", name, err)
	}
	_ = os.Chmod(path, 0o600) // a copy may have been left open to others, and may not be ours to mend
	keys.WarnIfExposed(s.log, path)
	return signer, nil
}

// writePrivate replaces a file whole, or not at all.
func (s *server) writePrivate(path, text string) error {
	file, remove, err := s.scratch()
	if err != nil {
		return err
	}
	defer remove()
	_, err = file.WriteString(text)
	if err := errors.Join(err, file.Sync(), file.Close()); err != nil {
		return err
	}
	return os.Rename(file.Name(), path)
}

// serveAnchors lists the DS records of the zone that is named, or else of all.
func (s *server) serveAnchors(c *gin.Context) (any, error) {
	zones, what := s.catalogue.Load().sorted(), "no zone here is signed"
	if c.Query("zone") != "" {
		z, err := s.zoneOf(c)
		if err != nil {
			return nil, err
		}
		zones, what = []*served{z}, z.Origin.String()+" is not signed"
	}
	var anchors api.Anchors
	for _, z := range zones {
		signer := z.Signer()
		if signer == nil {
			continue
		}
		for _, ds := range signer.DS {
			anchors.DS = append(anchors.DS, api.DS{
				Zone: z.Origin.String(), KeyTag: ds.KeyTag, Algorithm: ds.Algorithm, DigestType: ds.DigestType,
				Digest: strings.ToUpper(ds.Digest), Record: strings.ReplaceAll(ds.String(), "\t", " "),
			})
		}
	}
	if len(anchors.DS) == 0 {
		return nil, api.Errorf(http.StatusNotFound, `%s; start the server with --sign, or give the zone "sign: true"`, what)
	}
	return anchors, nil
}
