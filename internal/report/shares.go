package report

import (
	"fmt"
	"io"
	"strings"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/config"
)

// shares writes each shared link's queues, with the parts of the domain's own indented below it.
func shares(w io.Writer, links []api.SharedLink) {
	for _, l := range links {
		title := Plain(fmt.Sprint("Shares of ", l.Interface, when(l.To != "", ", to "+string(l.To)), ", at ", config.Rate(l.Rate), when(l.Problem != "", ": "+l.Problem)))
		if len(l.Queues) == 0 {
			fmt.Fprintf(w, "\n%s%s\n", title, when(l.Problem == "", ": the interface is missing"))
		}
		t := newTable(title, "QUEUE", "SHARE", "ASSURED", "BYTES SENT", "PACKETS DROPPED")
		for _, q := range l.Queues {
			name := when(q.Assured == 0, "  ") + strings.TrimSpace(q.Kind+" "+q.Name)
			t.add(name, when(q.Share > 0, fmt.Sprint(q.Share)), when(q.Assured > 0, roughly(q.Assured).String()), q.Bytes, q.Dropped)
		}
		t.write(w)
	}
}

// roughly keeps three digits.
func roughly(rate uint64) config.Rate {
	scale := uint64(1)
	for rate/scale >= 1000 {
		scale *= 10
	}
	return config.Rate(rate / scale * scale)
}
