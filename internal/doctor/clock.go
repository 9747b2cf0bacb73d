package doctor

import (
	"context"
	"net/netip"
	"strconv"
	"time"

	"github.com/miekg/dns"
	"golang.org/x/sys/unix"
)

const clockAdvice = "keep both clocks in time, as by: sudo timedatectl set-ntp true"

// skew is how far a server's clock is ahead of ours.
type skew struct {
	server netip.AddrPort
	ahead  time.Duration
}

// skewOf reads a server's signature. One that refuses our time repeats it, and gives its own apart (RFC 8945).
func skewOf(server netip.AddrPort, signature *dns.TSIG) skew {
	seconds := int64(signature.TimeSigned)
	if theirs, err := strconv.ParseInt(signature.OtherData, 16, 64); err == nil {
		seconds = theirs
	}
	return skew{server, time.Until(time.Unix(seconds, 0)).Round(time.Second)}
}

func (e *exam) clock(context.Context) {
	for _, s := range e.skews {
		way := "ahead of"
		if s.ahead > 0 {
			way = "behind"
		}
		if apart := s.ahead.Abs(); apart > fudge {
			e.note(Problem, clockAdvice, "it is %s %s that of %s, and updates fail beyond %s", apart, way, s.server, fudge)
		} else if apart > fudge/5 {
			e.note(Warning, clockAdvice, "it is %s %s that of %s, and updates fail beyond %s", apart, way, s.server, fudge)
		}
	}
	if len(e.skews) > 0 {
		e.otherwise(OK, "it agrees with the name servers'")
	} else if state, err := unix.Adjtimex(&unix.Timex{}); err != nil { // with no modes, that only reads
		e.note(Skipped, "", "its state cannot be read: %v", err)
	} else if state == unix.TIME_ERROR {
		e.note(Warning, "run: sudo timedatectl set-ntp true", "nothing keeps it in time, and signed updates fail once it is %s out", fudge)
	}
	e.otherwise(OK, "it is synchronised")
}
