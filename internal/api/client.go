package api

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strconv"
	"time"

	"github.com/nira/nira/internal/loop"
)

// SocketVariable tells clients which daemon to ask.
const SocketVariable = "NIRA_SOCKET"

// Client talks to one daemon.
type Client struct {
	// Hint is the next step if no daemon answers, where that is not to start an agent.
	Hint string

	socket string
	http   *http.Client
}

// NewClient returns a client of the daemon at a socket.
func NewClient(socket string) *Client {
	connect := func(ctx context.Context, _, _ string) (net.Conn, error) { return dial(ctx, socket) }
	return &Client{socket: socket, http: &http.Client{Transport: &http.Transport{DialContext: connect, DisableKeepAlives: true, ResponseHeaderTimeout: 10 * time.Minute}}}
}

// Status returns what the node knows.
func (c *Client) Status(ctx context.Context) (Status, error) {
	return call[Status](ctx, c, http.MethodGet, "/v1/status", nil)
}

// Routes probes every route to a name, under a profile unless that is empty.
func (c *Client) Routes(ctx context.Context, name, profile string) (Routes, error) {
	return call[Routes](ctx, c, http.MethodGet, "/v1/routes/"+url.PathEscape(name)+"?profile="+url.QueryEscape(profile), nil)
}

// WatchRoutes hands a name's routes to a function each second, and at each change
// of route, until the context ends.
func (c *Client) WatchRoutes(ctx context.Context, name, profile string, each func(Routes)) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	changed := make(chan struct{}, 1)
	go func() { // without events, the seconds still come
		_ = c.Events(ctx, func(e Event) {
			if e.Type == "route" {
				loop.Signal(changed)
			}
		})
	}()
	for {
		routes, err := c.Routes(ctx, name, profile)
		if err != nil {
			return err
		}
		each(routes)
		select {
		case <-changed:
		case <-time.After(time.Second):
		case <-ctx.Done():
		}
	}
}

// Resolve returns the address that programs get for a name.
func (c *Client) Resolve(ctx context.Context, name string) (Resolution, error) {
	return call[Resolution](ctx, c, http.MethodGet, "/v1/resolve/"+url.PathEscape(name), nil)
}

// Bind puts this process, or one of its sockets, under a rule.
func (c *Client) Bind(ctx context.Context, b Binding) (Bound, error) {
	return call[Bound](ctx, c, http.MethodPost, "/v1/bindings", b)
}

// Use replaces the choice for a name, and returns the routes under it.
func (c *Client) Use(ctx context.Context, choice Choice) (Routes, error) {
	return call[Routes](ctx, c, http.MethodPut, "/v1/choices/"+url.PathEscape(choice.Name), choice)
}

// Traceroute traces the active route to a name.
func (c *Client) Traceroute(ctx context.Context, name string) (Trace, error) {
	return call[Trace](ctx, c, http.MethodGet, "/v1/traceroute/"+url.PathEscape(name), nil)
}

// Ping hands each line of a ping to a function. A count of 0 goes on until the
// context ends.
func (c *Client) Ping(ctx context.Context, name string, count int, interval time.Duration, each func(Ping)) error {
	query := url.Values{"count": {strconv.Itoa(count)}, "interval": {interval.String()}}
	return stream(ctx, c, http.MethodGet, "/v1/ping/"+url.PathEscape(name)+"?"+query.Encode(), nil, each)
}

// Events hands each event to a function, until the context ends.
func (c *Client) Events(ctx context.Context, each func(Event)) error {
	return stream(ctx, c, http.MethodGet, "/v1/events", nil, each)
}

func call[T any](ctx context.Context, c *Client, method, path string, body any) (result T, err error) {
	err = stream(ctx, c, method, path, body, func(value T) { result = value })
	return result, err
}

// upload is call for a body that is not JSON.
func upload[T any](ctx context.Context, c *Client, method, path string, body io.Reader) (result T, err error) {
	answer, err := c.do(ctx, method, path, body)
	if err != nil {
		return result, err
	}
	defer answer.Close()
	err = json.NewDecoder(answer).Decode(&result)
	return result, err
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

// do returns the body of a response that is no error.
func (c *Client) do(ctx context.Context, method, path string, body io.Reader) (io.ReadCloser, error) {
	request, err := http.NewRequestWithContext(ctx, method, "http://nira"+path, body)
	if err != nil {
		return nil, err
	}
	response, err := c.http.Do(request)
	if err != nil {
		if ctx.Err() != nil {
			return nil, ctx.Err()
		}
		return nil, c.absent(err)
	}
	if response.StatusCode != http.StatusOK {
		defer response.Body.Close()
		failure := &Error{response.StatusCode, response.Status}
		_ = json.NewDecoder(response.Body).Decode(failure) // without a body, the status is the message
		return nil, failure
	}
	return response.Body, nil
}

func (c *Client) absent(err error) error {
	return fmt.Errorf(`no daemon answers at %s (%w); %s`, c.socket, rootCause(err), cmp.Or(c.Hint, `start "nira agent", or enter a lab with "nira lab exec bob -- nira ..."`))
}

func stream[T any](ctx context.Context, c *Client, method, path string, body any, each func(T)) error {
	var content bytes.Buffer
	if body != nil {
		if err := json.NewEncoder(&content).Encode(body); err != nil {
			return err
		}
	}
	response, err := c.do(ctx, method, path, &content)
	if err != nil {
		return err
	}
	defer response.Close()
	decoder := json.NewDecoder(response)
	for {
		var value T
		switch err := decoder.Decode(&value); {
		case errors.Is(err, io.EOF):
			return nil
		case ctx.Err() != nil:
			return ctx.Err()
		case err != nil:
			return fmt.Errorf("the daemon at %s stopped answering (%w); see its log", c.socket, err)
		}
		each(value)
	}
}

func rootCause(err error) error {
	for errors.Unwrap(err) != nil {
		err = errors.Unwrap(err)
	}
	return err
}
