package flood

import (
	"container/list"

	"github.com/nira/nira/internal/interior/advert"
)

const (
	// So many adverts, or bytes, may await acknowledgement. The rest wait here, where turns are fair.
	window, windowBytes = 32, 256 << 10
	// quantum is the bytes that each turn earns an originator.
	quantum = 2 << 10
)

// queue is what one lane of one neighbour has yet to be sent. It holds topics, so a newer
// advert takes an older one's place, and it is never larger than the buffers.
type queue struct {
	waiting map[*buffer]*backlog
	turns   list.List // of *backlog
	// flying has the size of each advert that is not acknowledged, and flyingBytes their sum.
	flying      []int
	flyingBytes int
	owed        int // acknowledgements

	// Nothing is sent until the neighbour has summarised. Each end says when it has then caught the other up.
	summarised, caughtUp, synchronised bool
}

// backlog is one originator's part of a queue.
type backlog struct {
	buffer *buffer
	turn   *list.Element
	order  list.List // of advert.Topic
	places map[advert.Topic]*list.Element
	credit int // bytes
}

func (q *queue) add(b *buffer, topic advert.Topic) {
	l := q.waiting[b]
	if l == nil {
		l = &backlog{buffer: b, places: map[advert.Topic]*list.Element{}}
		l.turn, q.waiting[b] = q.turns.PushBack(l), l
	}
	if l.places[topic] != nil {
		return
	}
	if topic.Kind == advert.State {
		l.places[topic] = l.order.PushFront(topic)
	} else {
		l.places[topic] = l.order.PushBack(topic)
	}
}

func (q *queue) remove(b *buffer, topic advert.Topic) {
	l := q.waiting[b]
	if l == nil || l.places[topic] == nil {
		return
	}
	l.order.Remove(l.places[topic])
	if delete(l.places, topic); len(l.places) == 0 {
		q.turns.Remove(l.turn)
		delete(q.waiting, b)
	}
}

// next is deficit round robin: a large advert waits for as many turns as it is worth.
func (q *queue) next() (*advert.Advert, int) {
	for {
		l := q.turns.Front().Value.(*backlog)
		topic := l.order.Front().Value.(advert.Topic)
		a := l.buffer.entries[topic].advert
		if size := len(a.Body) + len(a.Certificate); size <= l.credit || q.turns.Len() == 1 {
			l.credit = max(0, l.credit-size)
			q.remove(l.buffer, topic)
			return a, size
		}
		l.credit += quantum
		q.turns.MoveToBack(l.turn)
	}
}

func (q *queue) acknowledge(count int) {
	for ; count > 0 && len(q.flying) > 0; count-- {
		q.flyingBytes, q.flying = q.flyingBytes-q.flying[0], q.flying[1:]
	}
}

func (q *queue) flush(send func(Message)) {
	for q.summarised && q.turns.Len() > 0 && len(q.flying) < window && q.flyingBytes < windowBytes {
		a, size := q.next()
		q.flying, q.flyingBytes = append(q.flying, size), q.flyingBytes+size
		send(Message{Advert: a, Acknowledged: q.owed})
		q.owed = 0
	}
	if done := q.summarised && !q.caughtUp && q.turns.Len() == 0; done || q.owed > 0 {
		send(Message{Acknowledged: q.owed, Synchronised: done})
		q.owed, q.caughtUp = 0, q.caughtUp || done
	}
}
