package api

import (
	"context"
	"encoding/json"
	"io"
	"net/http"
	"net/url"
	"time"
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

func (c *Client) download(ctx context.Context, path string, w io.Writer) error {
	body, err := c.do(ctx, http.MethodGet, path, nil)
	if err != nil {
		return err
	}
	defer body.Close()
	_, err = io.Copy(w, body)
	return err
}

// Restore replaces a name server's updates and keys with a backup's.
func (c *Client) Restore(ctx context.Context, backup io.Reader) (zones Zones, err error) {
	body, err := c.do(ctx, http.MethodPut, "/v1/backup", backup)
	if err != nil {
		return zones, err
	}
	defer body.Close()
	return zones, json.NewDecoder(body).Decode(&zones)
}
