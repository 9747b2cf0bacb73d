package flood

import (
	"bytes"
	"testing"

	"github.com/nira/nira/internal/interior/advert"
)

// Flooding itself is tested on whole networks, in package simulate.

func FuzzDecode(f *testing.F) {
	f.Add(Message{Advert: &advert.Advert{Topic: advert.Topic{Kind: advert.LAN}, Body: []byte("x"), Signature: make([]byte, 64)}, Acknowledged: 3}.Encode())
	f.Add(Message{Haves: []Have{{Root: "inside", Router: "a", Kind: advert.State, Sequence: 1}}, Summarised: true}.Encode())
	f.Add(Message{Haves: make([]Have, maxHaves+1)}.Encode())
	f.Fuzz(func(t *testing.T, data []byte) {
		m, err := Decode(data)
		if err != nil {
			return
		}
		if again, err := Decode(m.Encode()); err != nil || len(m.Haves) > maxHaves || !bytes.Equal(again.Encode(), m.Encode()) {
			t.Errorf("%+v comes back as %+v: %v", m, again, err)
		}
	})
}
