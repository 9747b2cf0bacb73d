package server

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/gin-gonic/gin"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/format"
	"github.com/nira/nira/internal/store"
	"github.com/nira/nira/nrls/internal/records"
)

// This file is the API. All but the status, the metrics, the health check and the DS records
// is for the operator alone, since a backup has secrets and an export lists every name.

const (
	maxBackup = 8 << 30
	minSecret = 16 // bytes
)

func (s *server) addHandlers() {
	s.api.Root.GET("/health", api.Handle(s.serveHealth))
	s.api.Root.PUT("/v1/backup", api.Privileged, api.Handle(s.serveRestore))
	s.api.V1.GET("/ds", api.Handle(s.serveAnchors))
	operator := s.api.V1.Group("", api.Privileged)
	operator.GET("/backup", api.Handle(s.serveBackup))
	operator.GET("/export", api.Handle(s.serveExport))
	operator.GET("/names", api.Handle(s.serveNames))
	operator.PUT("/keys/:name", api.Handle(s.serveEnrol))
	operator.DELETE("/keys/:name", api.Handle(s.serveRevoke))
	operator.POST("/reload", api.Handle(func(*gin.Context) (any, error) {
		if err := s.reload(); err != nil {
			return nil, api.Errorf(http.StatusConflict, "%v\nwhat could not be read is served as it was", err)
		}
		return s.zones(), nil
	}))
}

func (s *server) zones() (all api.Zones) {
	for _, z := range s.catalogue.Load().sorted() {
		listed := api.Zone{Name: z.Origin.String(), Names: z.Names(), Secondary: z.Secondary(), Signed: z.Signer() != nil, Problem: z.Problem()}
		if soa := z.SOA(); soa != "" {
			listed.Serial = soa.Field(records.Serial)
		}
		all.Zones = append(all.Zones, listed)
	}
	return all
}

func (s *server) status(context.Context) (api.Status, error) {
	status := api.BareStatus("nrls")
	status.Zones = s.zones().Zones
	return status, nil
}

func (s *server) serveHealth(*gin.Context) (any, error) {
	var problems []string
	if err := s.reloadErr.Load(); err != nil && *err != nil {
		problems = append(problems, fmt.Sprint("the last reload failed: ", *err))
	}
	for _, z := range s.zones().Zones {
		if z.Problem != "" {
			problems = append(problems, z.Name+": "+z.Problem)
		}
	}
	return api.Judge(problems)
}

// zoneOf returns the zone that a request names, or the only one.
func (s *server) zoneOf(c *gin.Context) (*served, error) {
	zones := s.catalogue.Load().sorted()
	var names []string
	for _, z := range zones[:min(len(zones), 10)] {
		names = append(names, z.Origin.String())
	}
	if asked := c.Query("zone"); asked != "" {
		name, _ := records.ParseName(asked) // a bad one matches none
		zones = slices.DeleteFunc(zones, func(z *served) bool { return z.Origin != name })
	}
	if len(zones) != 1 {
		return nil, api.Errorf(http.StatusNotFound, "name one of the server's zones, such as %s", strings.Join(names, ", "))
	}
	return zones[0], nil
}

func (s *server) serveExport(c *gin.Context) (any, error) {
	z, err := s.zoneOf(c)
	if err != nil {
		return nil, err
	}
	c.Header("Content-Type", "text/dns")
	return nil, z.Export(c.Writer)
}

func keyName(c *gin.Context) (records.Name, error) {
	name, err := records.ParseName(c.Param("name"))
	if err != nil {
		return "", api.Errorf(http.StatusBadRequest, "%v", err)
	}
	return name, nil
}

func (s *server) serveEnrol(c *gin.Context) (any, error) {
	name, err := keyName(c)
	if err != nil {
		return nil, err
	}
	var key api.Key
	err = c.ShouldBindJSON(&key)
	if secret, badSecret := base64.StdEncoding.DecodeString(key.Secret); err != nil || badSecret != nil || len(secret) < minSecret || hashOf(key.Algorithm) == 0 {
		return nil, api.Errorf(http.StatusBadRequest, `a key needs an algorithm such as "hmac-sha256.", and a secret of %d bytes or more, in base64`, minSecret)
	}
	s.operating.Lock()
	defer s.operating.Unlock()
	if z := s.catalogue.Load().closest(name); z == nil || z.Secondary() {
		return nil, api.Errorf(http.StatusNotFound, "this server is the primary of no zone that has %s; give the host's full name", name)
	} else if old, exists := s.keys.Find(name.String()); exists && old.Secret != key.Secret {
		return nil, api.Errorf(http.StatusConflict, "%s has another key; revoke that first", name)
	} else if err := s.keys.set(name.String(), key); err != nil {
		return nil, err
	}
	s.log.Info("enrolled", "name", name)
	return s.zones(), nil
}

func (s *server) serveRevoke(c *gin.Context) (any, error) {
	owner, err := keyName(c)
	if err != nil {
		return nil, err
	}
	s.operating.Lock()
	defer s.operating.Unlock()
	if _, exists := s.keys.Find(owner.String()); !exists {
		return nil, api.Errorf(http.StatusNotFound, "%s has no key; check the spelling", owner)
	} else if err := s.keys.set(owner.String(), api.Key{}); err != nil {
		return nil, err
	}
	s.log.Info("revoked", "name", owner)
	// A key for a whole zone is an operator's, and the names in it are their hosts'.
	z := s.catalogue.Load().closest(owner)
	if z == nil || z.Origin == owner || z.Secondary() {
		return s.zones(), nil
	}
	err = z.Revert(func(name records.Name) bool {
		for ; name.In(owner) && name != owner; name = name.Parent() {
			if _, another := s.keys.Find(name.String()); another {
				return false
			}
		}
		return name == owner
	})
	return s.zones(), err
}

// scratch returns a new file in the data folder, and the function that removes it.
func (s *server) scratch() (*os.File, func(), error) {
	file, err := os.CreateTemp(s.started.Data, "scratch")
	return file, func() { _, _ = file.Close(), os.Remove(file.Name()) }, err
}

// serveBackup copies the database first, since a slow reader would hold up its growth.
func (s *server) serveBackup(c *gin.Context) (any, error) {
	file, remove, err := s.scratch()
	if err != nil {
		return nil, err
	}
	defer remove()
	if err := s.db.Copy(file.Name()); err != nil {
		return nil, err
	}
	info, err := file.Stat()
	if err == nil {
		c.DataFromReader(http.StatusOK, info.Size(), "application/octet-stream", file, nil)
	}
	return nil, err
}

func (s *server) serveRestore(c *gin.Context) (any, error) {
	file, remove, err := s.scratch()
	if err != nil {
		return nil, err
	}
	defer remove()
	if _, err := io.Copy(file, http.MaxBytesReader(c.Writer, c.Request.Body, maxBackup)); err != nil {
		return nil, fmt.Errorf("taking the backup, of up to %d GiB: %w", maxBackup>>30, err)
	}
	backup, err := store.OpenCopy(file.Name())
	if errors.Is(err, format.ErrLater) {
		return nil, api.Errorf(http.StatusBadRequest, "reading the backup: %v", err)
	} else if err != nil {
		return nil, api.Errorf(http.StatusBadRequest, `it is no backup: %v; give a file that "nira nrls backup" wrote`, err)
	}
	defer backup.Close()
	if !slices.ContainsFunc(s.catalogue.Load().sorted(), func(z *served) bool { return z.Stored(backup) }) {
		return nil, api.Errorf(http.StatusConflict, "it has none of this server's zones; add them to the configuration first")
	}
	kept := filepath.Join(s.started.Data, "nrls.before-restore.db")
	if err := s.db.Copy(kept); err != nil {
		return nil, err
	} else if err := s.reloadWith(backup); err != nil {
		return nil, err
	} else if err := s.keys.restore(backup); err != nil {
		return nil, err
	}
	s.log.Info("restored a backup", "earlier", kept)
	return s.zones(), nil
}
