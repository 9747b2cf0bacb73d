package api

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"net/url"
	"os"
	"time"

	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/textfile"
)

// Key is a TSIG key's secret, for a name.
type Key struct {
	Algorithm string `json:"algorithm"`
	Secret    string `json:"secret"`
}

// Zones is what a name server serves after a change.
type Zones struct {
	Zones []Zone `json:"zones"`
}

// Names is the first of the names that a search has found.
type Names struct {
	Zone  string `json:"zone"`
	Total int    `json:"total"`
	Names []Name `json:"names"`
}

// Name has More records than it lists, if that is not 0.
type Name struct {
	Name    string   `json:"name"`
	Records []Record `json:"records"`
	More    int      `json:"more,omitempty"`
}

// Record has its data as a master file does.
type Record struct {
	Type      string    `json:"type"`
	TTL       uint32    `json:"ttl"`
	Data      string    `json:"data"`
	LeaseEnds time.Time `json:"lease_ends,omitzero"`
	Segment   *Segment  `json:"segment,omitempty"`
}

// Anchors is the DS records of signed zones.
type Anchors struct {
	DS []DS `json:"ds"`
}

// DS names a key of a zone. Record is all of it, as a line of a master file.
type DS struct {
	Zone       string `json:"zone"`
	KeyTag     uint16 `json:"key_tag"`
	Algorithm  uint8  `json:"algorithm"`
	DigestType uint8  `json:"digest_type"`
	Digest     string `json:"digest"`
	Record     string `json:"record"`
}

// Anchors returns the DS records of a zone, or if that is empty of all.
func (c *Client) Anchors(ctx context.Context, zone string) (Anchors, error) {
	return call[Anchors](ctx, c, http.MethodGet, "/v1/ds?zone="+url.QueryEscape(zone), nil)
}

// Health returns an error that lists the problems, if there are any.
func (c *Client) Health(ctx context.Context) (Health, error) {
	return call[Health](ctx, c, http.MethodGet, "/health", nil)
}

// Enrol lets a key update a name.
func (c *Client) Enrol(ctx context.Context, name string, key Key) error {
	_, err := call[Zones](ctx, c, http.MethodPut, "/v1/keys/"+url.PathEscape(name), key)
	return err
}

// EnrolFile enrols the key in a file. If there is none it makes one, which it keeps only if the server takes it.
func (c *Client) EnrolFile(ctx context.Context, name config.Name, path string) (err error) {
	if _, missing := os.Stat(path); errors.Is(missing, fs.ErrNotExist) {
		if _, err := keys.CreateTSIG(path, string(name)); err != nil {
			return err
		}
		defer func() {
			if err != nil {
				_ = os.Remove(path) // it is of no use
			}
		}()
	}
	list, err := keys.LoadTSIG(path)
	if err != nil {
		return err
	} else if len(list) != 1 || list[0].Name != string(name)+"." {
		return fmt.Errorf("%s is not the one key of %s; name a new file", path, name)
	}
	return c.Enrol(ctx, string(name), Key{Algorithm: list[0].Algorithm, Secret: list[0].Secret})
}

// Revoke ends a name's key, and undoes its updates.
func (c *Client) Revoke(ctx context.Context, name string) error {
	_, err := call[Zones](ctx, c, http.MethodDelete, "/v1/keys/"+url.PathEscape(name), nil)
	return err
}

// Export writes a zone, or if that is empty the only one, as a master file.
func (c *Client) Export(ctx context.Context, zone string, w io.Writer) error {
	return c.download(ctx, "/v1/export?zone="+url.QueryEscape(zone), w)
}

// Backup writes a name server's database.
func (c *Client) Backup(ctx context.Context, w io.Writer) error {
	return c.download(ctx, "/v1/backup", w)
}

// BackupFile writes it to a new file.
func (c *Client) BackupFile(ctx context.Context, path string) error {
	err := textfile.Create(path, 0o600, func(file *os.File) error { return errors.Join(c.Backup(ctx, file), file.Sync()) })
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s exists, and a backup replaces nothing; choose another file", path)
	}
	return err
}

// Restore replaces a name server's updates and keys with a backup's.
func (c *Client) Restore(ctx context.Context, backup io.Reader) (Zones, error) {
	return upload[Zones](ctx, c, http.MethodPut, "/v1/backup", backup)
}
