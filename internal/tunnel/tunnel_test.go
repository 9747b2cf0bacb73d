package tunnel

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"
)

func pair() (a, b *Keys) {
	var secret [SecretSize]byte
	secret[4], secret[40] = 1, 2
	return New(secret, true), New(secret, false)
}

func TestEachMessageArrivesOnceWhateverTheOrder(t *testing.T) {
	a, b := pair()
	random := rand.New(rand.NewPCG(1, 1))
	for range 200 {
		var want, got, datagrams [][]byte
		for i := range 8 {
			message := bytes.Repeat([]byte{byte(i)}, 1+random.IntN([]int{1300, 65536}[i%2]))
			sealed := a.Seal(message, 1232)
			if i >= 4 {
				sealed = a.SealAlike(message, 1232)
			}
			if i >= 4 && slices.ContainsFunc(sealed, func(d []byte) bool { return len(d) != 1232 }) {
				t.Fatalf("a message of %d bytes stands out", len(message))
			}
			want, datagrams = append(want, message), slices.Concat(datagrams, sealed, sealed)
		}
		random.Shuffle(len(datagrams), func(i, j int) { datagrams[i], datagrams[j] = datagrams[j], datagrams[i] })
		for _, d := range datagrams {
			if message := b.Open(d); len(d) > 1232 {
				t.Fatalf("a datagram of %d bytes", len(d))
			} else if message != nil {
				got = append(got, message)
			}
		}
		if slices.SortFunc(got, bytes.Compare); !slices.EqualFunc(got, want, bytes.Equal) {
			t.Fatalf("%d messages arrived, or the wrong ones", len(got))
		}
	}
}

func TestOldAndReflectedDatagramsAreRefused(t *testing.T) {
	a, b := pair()
	old := a.Seal([]byte("old"), 1232)[0]
	for range window {
		b.Open(a.Seal([]byte("new"), 1232)[0])
	}
	if b.Open(old) != nil || a.Open(old) != nil {
		t.Error("it was taken")
	}
}

func FuzzOpen(f *testing.F) {
	a, _ := pair()
	genuine := a.Seal([]byte("message"), 1232)[0]
	f.Add(genuine)
	f.Fuzz(func(t *testing.T, datagram []byte) {
		if _, b := pair(); (b.Open(datagram) != nil) != bytes.Equal(datagram, genuine) {
			t.Fatalf("%x is misjudged", datagram)
		}
	})
}
