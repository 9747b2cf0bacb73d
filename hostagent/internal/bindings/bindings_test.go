package bindings

import (
	"testing"
	"time"

	"github.com/nira/nira/hostagent/internal/session"
	"github.com/nira/nira/hostagent/internal/sockets"
	"github.com/nira/nira/hostagent/internal/steering"
	"github.com/nira/nira/internal/exposure"
)

func onPort(user uint32, port int) Binding {
	return Binding{User: user, Socket: session.Socket{Protocol: exposure.TCP, Port: uint16(port)}}
}

func TestAUserAtTheLimitCanStillChangeARuleAndStopsNobodyElse(t *testing.T) {
	var full List
	for i := range maxSocketBindings {
		full = append(full, onPort(1000, 1+i))
	}
	if _, err := full.With(onPort(1000, 65000), 0); err == nil {
		t.Error("one more socket was taken")
	}
	if next, err := full.With(onPort(1000, 1), 0); err != nil || len(next) != len(full) {
		t.Errorf("binding a socket again gives %d bindings, and the error %v", len(next), err)
	}
	if next, err := full.With(onPort(1001, 1), 0); err != nil || len(next) != len(full)+1 {
		t.Errorf("another user's socket gives %d bindings, and the error %v", len(next), err)
	}
}

func TestABindingOutlastsAListingThatSkipsItsSocket(t *testing.T) {
	start, all := time.Unix(1, 0), List{onPort(1000, 1), onPort(1000, 2)}
	open := sockets.Open{Local: map[steering.Owner]bool{all[0].Owner(): false}}
	if all = all.Sweep(open, start).Sweep(open, start.Add(unseenTime)); len(all) != 2 {
		t.Fatalf("within the time, %v are left", all)
	}
	if all = all.Sweep(open, start.Add(2*unseenTime)); len(all) != 1 || all[0].Socket.Port != 1 {
		t.Errorf("after it, %v are left; want the open one alone", all)
	}
}
