package api

import (
	"context"
	"net"
	"net/http"
	"os"
	"os/user"
	"slices"
	"strconv"

	"github.com/gin-gonic/gin"

	"github.com/nira/nira/internal/system"
)

// group is the Unix group that may change things, besides root.
const group = "nira"

// caller is who the kernel says is at the other end of a connection. It
// travels as the connection's remote address, which survives wrapping.
type caller struct {
	net.Addr
	credentials *system.Process // nil if unknown
}

type callerConn struct {
	net.Conn
	caller caller
}

func (c callerConn) RemoteAddr() net.Addr { return c.caller }

type callerListener struct{ net.Listener }

func (l callerListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return callerConn{conn, caller{conn.RemoteAddr(), system.Peer(conn.(*net.UnixConn))}}, nil
}

type callerKey struct{}

func withCaller(ctx context.Context, conn net.Conn) context.Context {
	return context.WithValue(ctx, callerKey{}, conn.RemoteAddr())
}

// Caller returns the process that made a request, or nil if that is unknown.
func Caller(c *gin.Context) *system.Process {
	who, _ := c.Request.Context().Value(callerKey{}).(caller)
	return who.credentials
}

// Privileged lets through root, the daemon's own user and the nira group.
func Privileged(c *gin.Context) {
	if who := Caller(c); who == nil || !mayChange(who) {
		c.AbortWithStatusJSON(http.StatusForbidden, Error{Message: "only root and the group " + group + " may do this; run the command with sudo"})
	}
}

func mayChange(who *system.Process) bool {
	if who.Uid == 0 || who.Uid == uint32(os.Geteuid()) {
		return true
	}
	allowed, err := user.LookupGroup(group)
	if err != nil {
		return false
	}
	groups := []string{strconv.Itoa(int(who.Gid))}
	if account, err := user.LookupId(strconv.Itoa(int(who.Uid))); err == nil {
		more, _ := account.GroupIds()
		groups = append(groups, more...)
	}
	return slices.Contains(groups, allowed.Gid)
}
