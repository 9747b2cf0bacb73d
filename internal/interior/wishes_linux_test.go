package interior

import (
	"maps"
	"testing"
	"time"

	"github.com/nira/nira/internal/interior/advert"
)

func TestWhatFoundNoRoomIsOfferedAgainUnlessItHasChanged(t *testing.T) {
	same, changed := advert.Topic{Name: "same"}, advert.Topic{Name: "changed"}
	w, now := newWishes(nil), time.Unix(1, 0)
	w.retry(now)
	w.refused[same], w.refused[changed] = []byte("old"), []byte("old")
	if w.retry(now.Add(retryEvery / 2)); len(w.order) > 0 {
		t.Fatal("it is tried again at once")
	}
	w.bodies[changed], w.order = []byte("new"), []advert.Topic{changed}
	w.retry(now.Add(retryEvery))
	got := map[string]string{}
	for topic, body, found := w.next(); found; topic, body, found = w.next() {
		got[topic.Name] += string(body)
	}
	if !maps.Equal(got, map[string]string{"same": "old", "changed": "new"}) {
		t.Errorf("the queue has %v", got)
	}
}
