package api

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"
)

// Health is whether a daemon is doing all its job.
type Health struct {
	Problems []string `json:"problems"`
}

// Judge answers a check of health or of readiness.
func Judge(problems []string) (any, error) {
	if len(problems) > 0 {
		return nil, errors.New(strings.Join(problems, "\n"))
	}
	return Health{Problems: []string{}}, nil
}

// Monitor serves the metrics and the checks, and nothing else, over TCP, until the context ends.
func (s *Service) Monitor(ctx context.Context, address netip.AddrPort) error {
	listener, err := net.Listen("tcp", address.String())
	if err != nil {
		return fmt.Errorf("serving the metrics: %w; correct monitor in the configuration", err)
	}
	return serve(ctx, listener, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if slices.Contains([]string{"/metrics", "/health", "/ready"}, r.URL.Path) {
			s.ServeHTTP(w, r)
		} else {
			http.NotFound(w, r)
		}
	}))
}
