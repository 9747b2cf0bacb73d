package notary

import (
	"context"
	"crypto/ed25519"
	"crypto/sha256"
	"flag"
	"log/slog"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/time/rate"
	"pgregory.net/rapid"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/store"
	"github.com/nira/nira/internal/trust"
	"github.com/nira/nira/tipp"
)

const day = 24 * time.Hour

// world has a root, and a clock that the test moves. B1 and B2 are in the Core.
type world struct {
	testing.TB
	now   time.Time
	root  *trust.Authority
	roots *trust.Roots
}

func keyOf(name addressing.Domain) ed25519.PrivateKey {
	seed := sha256.Sum256([]byte(name))
	return ed25519.NewKeyFromSeed(seed[:])
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func newWorld(t testing.TB) *world {
	w := &world{TB: t, now: time.Now()}
	w.root = must(trust.NewAuthority("root", keyOf("root"), addressing.Global(), w.now.Add(1000*day)))
	w.roots = must(w.roots.With(w.root.Certificate))
	return w
}

func (w *world) clock() time.Time { return w.now }

func corePrefix(name addressing.Domain) netip.Prefix {
	p, _ := netip.ParsePrefix("3fff:" + strings.TrimPrefix(string(name), "B") + "::/32")
	return p
}

func (w *world) notary(name addressing.Domain, saver *store.Saver) *Notary {
	signer, _ := trust.NewSigner(must(w.root.Issue(name, keys.PublicOf(keyOf(name)), corePrefix(name), time.Now().Add(100*day))), keyOf(name))
	n := must(New(w.clock, saver))
	n.Become(Identity{Domain: name, Signer: signer, Lifetime: day})
	return n
}

func signed[M tipp.Message](n *Notary, to addressing.Domain, m M) (out M) {
	n.Outbox(to, [32]byte{}, func(m func() tipp.Message) { out = m().(M) }).Send(m)
	return out
}

// chain has each domain of a path grant to the next. A first name with "=" is a peering.
func (w *world) chain(names ...addressing.Domain) tipp.Chain {
	c := tipp.Chain{Segment: addressing.Segment{Prefix: corePrefix(names[0]), Path: names[:1:1]}, Hops: []tipp.Hop{{MTU: 1500, Tags: []string{"eu"}, Risk: 5}}}
	if peer, top, ok := strings.Cut(string(names[0]), "="); ok {
		c.Peer, c.Path = addressing.Domain(peer), addressing.Path{addressing.Domain(top)}
		c.Prefix, c.Proof = addressing.PeeringHalf(c.Path[0], c.Peer), signed(w.notary(c.Peer, nil), c.Path[0], tipp.Notice{}).Proof
	}
	for _, next := range names[1:] {
		provider := w.notary(c.Path[len(c.Path)-1], nil)
		c.Prefix, c.Path = must(addressing.Subdivide(c.Prefix, 4, 1)), append(slices.Clip(c.Path), next)
		c.Hops = append(slices.Clip(c.Hops), tipp.Hop{MTU: 1500, Cost: 1, LinkTags: []string{"fibre"}})
		c = signed(provider, next, tipp.Offer{Chains: []tipp.Chain{c}}).Chains[0]
	}
	return c
}

func (w *world) checker(saver *store.Saver) *Checker {
	c := must(NewChecker(w.clock, saver, slog.New(slog.DiscardHandler)))
	c.SetRoots(w.roots)
	return c
}

// listener is N1's end of a session with a provider.
type listener struct {
	*Inspector
	last  tipp.Message
	ended error
}

func listen(ctx context.Context, c *Checker, provider addressing.Domain) *listener {
	l := &listener{}
	l.Inspector = c.Open(ctx, Sender{
		Name: provider, To: "N1", Role: tipp.Provider, Certified: true, Key: keys.PublicOf(keyOf(provider)),
		Deliver: func(m tipp.Message) { l.last = m }, End: func(err error) { l.ended = err },
	})
	return l
}

func (l *listener) offered(chains ...tipp.Chain) int {
	_ = l.Take(tipp.Offer{Chains: chains})
	return len(l.last.(tipp.Offer).Chains)
}

func (l *listener) believes(r tipp.Record) bool {
	_ = l.Take(tipp.Topology{Set: []tipp.Record{r}})
	return len(l.last.(tipp.Topology).Set) == 1
}

func faults(c *Checker) (all string) {
	for _, r := range c.Status().Rejected {
		all += r.Reason + " "
	}
	return strings.TrimSpace(all)
}

func TestNoChangeToAChainGoesUnnoticed(t *testing.T) {
	w := newWorld(t)
	honest := []tipp.Chain{w.chain("B1", "R1", "R2", "N1"), w.chain("R3=R1", "R2", "N1")}
	other := w.chain("B2", "R1", "R2", "N1")
	if seed := flag.Lookup("rapid.seed"); seed.Value.String() == "0" {
		_ = seed.Value.Set("6472")
	}
	rapid.Check(t, func(t *rapid.T) {
		at := rapid.IntRange(0, 1).Draw(t, "chain")
		c := honest[at]
		c.Path, c.Hops = slices.Clone(c.Path), slices.Clone(c.Hops)
		i, statements := rapid.IntRange(0, len(c.Path)-2).Draw(t, "domain"), must(trust.Split(string(c.Proof)))
		part := rapid.SampledFrom(statements).Draw(t, "statement").Encoded
		changes := []func(){
			func() { c.Path[i] = "X" },
			func() { c.Path, c.Hops = slices.Delete(c.Path, i, i+1), slices.Delete(c.Hops, i, i+1) },
			func() { c.Peer = "X" },
			func() { c.Hops[i+1].Cost-- },
			func() { c.Hops[i].Risk ^= 5 },
			func() { c.Hops[i+1].LinkTags = nil },
			func() { c.Hops[i].Tags = []string{"green"} },
			func() { c.Prefix = netip.PrefixFrom(c.Prefix.Addr(), c.Prefix.Bits()+1) },
			func() { c.Prefix, c.Proof = other.Prefix, other.Proof },
			func() { c.Proof = tipp.Proof(strings.Replace(string(c.Proof), part, "", 1)) },
			func() { c.Proof += tipp.Proof(part) },
			func() { c.Proof = c.Proof[:rapid.IntRange(0, len(c.Proof)-1).Draw(t, "length")] },
			func() {
				bytes := []byte(c.Proof)
				bytes[rapid.IntRange(0, len(bytes)-1).Draw(t, "byte")] ^= 1 << rapid.IntRange(0, 7).Draw(t, "bit")
				c.Proof = tipp.Proof(bytes)
			},
		}
		changes[rapid.IntRange(0, len(changes)-1).Draw(t, "change")]()
		l := listen(t.Context(), w.checker(nil), "R2")
		if l.offered(c, honest[0], honest[1]) != 2 || l.last.(tipp.Offer).Chains[0].Proof != honest[0].Proof || faults(l.checker) == "" {
			t.Fatalf("%+v was not the one chain rejected", c)
		}
	})
}

func TestADomainCannotRootAChainInWhatIsNotItsOwn(t *testing.T) {
	w := newWorld(t)
	for _, name := range []addressing.Domain{"B1", "R1"} {
		c := tipp.Chain{Segment: addressing.Segment{Prefix: netip.MustParsePrefix("3fff:2:1000::/36"), Path: addressing.Path{name, "N1"}}, Hops: make([]tipp.Hop, 2)}
		claim := Grant(c, 1)
		claim.Parent, claim.Prefix = corePrefix("B2"), c.Prefix
		c.Proof = w.notary(name, nil).pen.Load().sign(claim)
		if l := listen(t.Context(), w.checker(nil), name); l.offered(c) != 0 || !strings.Contains(l.checker.Status().Rejected[0].Last, "does not give it 3fff:2::/32") {
			t.Errorf("%s gave away the prefix of B2", name)
		}
	}
}

func linkRecord(n *Notary, up bool) tipp.Record {
	r := tipp.Record{Link: tipp.Link{From: "R1", To: "B1"}, Up: up, Back: []netip.Prefix{netip.MustParsePrefix("3fff:1:1000::/36")}}
	return signed(n, "R2", tipp.Topology{Set: []tipp.Record{r}}).Set[0]
}

func TestOnlyALinksEndSpeaksForIt(t *testing.T) {
	w := newWorld(t)
	honest, l := linkRecord(w.notary("R1", nil), true), listen(t.Context(), w.checker(nil), "R2")
	flipped, widened, bare, posing := honest, honest, honest, honest
	flipped.Up, widened.Back, bare.Proof, posing.Proof = false, nil, "", w.notary("R2", nil).pen.Load().sign(record(honest))
	for i, r := range []tipp.Record{flipped, widened, bare, posing} {
		if l.believes(r) {
			t.Errorf("the false record %d is believed", i)
		}
	}
	if !l.believes(honest) {
		t.Error("the true record is not")
	}
}

func TestARestartOfEitherEndOpensNoReplay(t *testing.T) {
	w := newWorld(t)
	db := must(store.Open(t.TempDir(), "audit"))
	defer db.Close()
	saver := store.NewSaver(db)
	r1, l := w.notary("R1", saver), listen(t.Context(), w.checker(saver), "R2")
	down, up := linkRecord(r1, false), linkRecord(r1, true)
	if !l.believes(down) || !l.believes(up) || l.believes(down) || !l.believes(up) || saver.Write() != nil {
		t.Fatal("the records are not taken in order")
	}
	w.now = w.now.Add(-time.Minute)
	restarted := w.checker(saver)
	if l = listen(t.Context(), restarted, "R2"); l.believes(down) || faults(restarted) != "replayed" {
		t.Error("the old record is believed after a restart")
	} else if !listen(t.Context(), restarted, "R4").believes(down) {
		t.Error("a provider that lags is taken for a liar")
	} else if !l.believes(linkRecord(w.notary("R1", saver), false)) {
		t.Error("a restart with the clock set back has silenced R1")
	}
	// An honest domain that turns to a provider which lags does not pass on its news.
	r2 := w.notary("R2", nil)
	signed(r2, "N1", tipp.Topology{Set: []tipp.Record{up}})
	if got := signed(r2, "N1", tipp.Topology{Set: []tipp.Record{down}}).Set[0]; got.Proof != up.Proof || !got.Up {
		t.Error("R2 has replayed a record")
	}
}

func TestWhatHasExpiredIsKeptOnlyWhileNothingElseIsLeft(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t)
		c := w.checker(nil)
		r1, r2, old := listen(t.Context(), c, "R1"), listen(t.Context(), c, "R2"), w.chain("B1", "R1", "N1")
		hello := signed(w.notary("R1", nil), "N1", tipp.Hello{})
		if hello.Clock = (time.Time{}); r1.Take(hello) != nil || r1.offered(old) != 1 {
			t.Fatal("a good chain is rejected")
		}
		held := func() int { c.Review(); synctest.Wait(); return len(r1.last.(tipp.Offer).Chains) }
		w.now = w.now.Add(2 * day)
		if _, err := c.Verify(Segment{Chain: w.notary("N1", nil).Verifiable(old, 4)}); held() != 1 || trust.FaultOf(err) != trust.Expired || len(c.Status().Warnings) != 1 {
			t.Errorf("the only chain is not kept as unverified, with a warning: %v, %+v", err, c.Status())
		}
		if r2.offered(w.chain("B2", "R2", "N1")); held() != 0 || faults(c) != "expired" {
			t.Error("it is kept beside a chain that is in its time")
		}
	})
}

func TestAHelloProvesANameOnOneConnection(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t)
		c, r1 := w.checker(nil), w.notary("R1", nil)
		hello := signed(r1, "N1", tipp.Hello{})
		elsewhere := listen(t.Context(), c, "R1")
		elsewhere.Binding[0] = 1
		if elsewhere.Take(hello) == nil || listen(t.Context(), c, "R2").Take(hello) == nil {
			t.Error("a hello serves for another connection, or another name")
		}
		l := listen(t.Context(), c, "R1")
		if err := l.Take(hello); err != nil {
			t.Fatal(err)
		}
		// Our clock alone passes the certificate's end.
		w.now = w.now.Add(200 * day)
		stranger := listen(t.Context(), c, "R1")
		stranger.Key = keys.PublicOf(keyOf("thief"))
		if c.Review(); stranger.Take(hello) == nil {
			t.Error("an expired certificate admits a new key")
		}
		if synctest.Wait(); l.ended != nil || !strings.Contains(strings.Join(c.Status().Warnings, ""), "the clock of R1 is 4800h0m0s behind") {
			t.Errorf("after a jump: %v, %+v", l.ended, c.Status())
		} else if err := l.Take(signed(r1, "N1", tipp.Hello{})); trust.FaultOf(err) != trust.Expired {
			t.Errorf("with both clocks past its end: %v", err)
		}
	})
}

func TestCheapChecksSpendNoSignatureAndAFloodWaitsAlone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t)
		expired := w.chain("B1", "R2", "N1")
		w.now = w.now.Add(2 * day)
		c, good := w.checker(nil), w.chain("B1", "R1", "N1")
		flooder, honest, misfit, forged := listen(t.Context(), c, "R2"), listen(t.Context(), c, "R1"), w.chain("B2", "R2", "N1"), w.chain("B2", "R2", "N1")
		flooder.Budget, honest.Budget = rate.NewLimiter(1, 100), NewBudget()
		misfit.Hops[1].Cost, forged.Proof = 0, forged.Proof[:len(forged.Proof)-1]+"\xff"
		if honest.offered(good); flooder.offered(expired, misfit) != 0 || flooder.Budget.Tokens() != 100 {
			t.Errorf("%v signatures were checked", 100-flooder.Budget.Tokens())
		}
		start, done := time.Now(), make(chan int)
		go func() {
			done <- flooder.offered(append(slices.Repeat([]tipp.Chain{forged}, 100), w.chain("B2", "R2", "N1"))...)
		}()
		synctest.Wait()
		if honest.offered(good, w.chain("B2", "R1", "N1")) != 2 || time.Since(start) > 0 {
			t.Error("the honest provider has waited")
		}
		if <-done != 1 || time.Since(start) < 1000*time.Second {
			t.Errorf("the flood took %s, or cost its sender the good chain", time.Since(start))
		}
	})
}

func FuzzProof(f *testing.F) {
	w := newWorld(f)
	honest := w.chain("B1", "R1", "N1")
	f.Add([]byte(honest.Proof))
	f.Add([]byte(w.chain("R3=R1", "N1").Proof))
	f.Fuzz(func(t *testing.T, proof []byte) {
		c := honest
		c.Proof = tipp.Proof(proof)
		if listen(t.Context(), w.checker(nil), "R1").offered(c) == 1 && len(proof) != len(honest.Proof) {
			t.Error("another proof will do")
		}
	})
}
