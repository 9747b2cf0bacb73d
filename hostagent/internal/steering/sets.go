package steering

import (
	"slices"
	"time"

	"github.com/google/nftables"

	"github.com/nira/nira/hostagent/internal/activity"
	"github.com/nira/nira/hostagent/internal/session"
	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/kernel/nft"
)

// The sets hold all that changes with peers and routes, so that a switch is a
// few elements in one transaction. A key's parts follow each name.
const (
	setSockets  = "sockets"  // protocol, our port, user: class
	setNamed    = "named"    // a peer's address, class
	setServices = "services" // identity, protocol, its port
	setOpen     = "open"     // identity, class: channel
	setOpenTo   = "open_to"  // identity, class, protocol, its port: channel
	setChannels = "channels" // identity, channel
	setRuled    = "ruled"    // identity, channel
	setSealed   = "sealed"   // identity, channel
	setMuted    = "muted"    // identity
	setHard     = "hard"     // class

	setSources      = "sources"      // identity, channel: our locator
	setDestinations = "destinations" // identity, our locator: its locator
	setLocators     = "locators"     // our locator: channel
	setIdentities   = "identities"   // its locator, our locator: identity
	setServed       = "served"       // identity, channel, protocol, our port
	setAdmitted     = "admitted"     // identity, protocol, our port

	setWatched    = "watched"    // a peer's plain address, if some class has a hard rule for it
	setRestricted = "restricted" // its address, class
	setAllowed    = "allowed"    // our address, its address, class
	setBound      = "bound"      // its address, if a hard rule binds every packet
	setFree       = "free"       // our address, its address
)

type sets map[string]*nft.Set

func newSets() (sets, []*nft.Set) {
	address, mark, protocol, port := nftables.TypeIP6Addr, nftables.TypeMark, nftables.TypeInetProto, nftables.TypeInetService
	join := nftables.MustConcatSetType
	list := []*nft.Set{
		{Name: setSockets, Type: join(protocol, port, nftables.TypeUID), Value: mark},
		{Name: setNamed, Type: join(address, mark)},
		{Name: setServices, Type: join(address, protocol, port)},
		{Name: setOpen, Type: join(address, mark), Value: mark},
		{Name: setOpenTo, Type: join(address, mark, protocol, port), Value: mark},
		{Name: setChannels, Type: join(address, mark)},
		{Name: setRuled, Type: join(address, mark)},
		{Name: setSealed, Type: join(address, mark)},
		{Name: setMuted, Type: address},
		{Name: setHard, Type: mark},
		{Name: setSources, Type: join(address, mark), Value: address},
		{Name: setDestinations, Type: join(address, address), Value: address},
		{Name: setLocators, Type: address, Value: mark},
		{Name: setIdentities, Type: join(address, address), Value: address},
		{Name: setServed, Type: join(address, mark, protocol, port)},
		{Name: setAdmitted, Type: join(address, protocol, port), Timeout: time.Minute},
		{Name: setWatched, Type: address},
		{Name: setRestricted, Type: join(address, mark)},
		{Name: setAllowed, Type: join(address, address, mark)},
		{Name: setBound, Type: address},
		{Name: setFree, Type: join(address, address)},
		{Name: activity.SentSet, Type: join(address, mark), Timeout: activity.Linger},
		{Name: activity.HeardSet, Type: join(address, mark), Timeout: activity.Linger},
		{Name: activity.SentFlows, Type: join(address, mark, protocol, port, port), Timeout: activity.SentLinger, Size: activity.MaxFlows},
		{Name: activity.HeardFlows, Type: join(address, mark, protocol, port, port), Timeout: activity.HeardLinger, Size: activity.MaxFlows},
	}
	byName := sets{}
	for _, s := range list {
		byName[s.Name] = s
	}
	return byName, list
}

func number(n uint32) []byte { return nft.Number(int(n)) }

func socket(s session.Socket) []byte {
	return []byte{s.Protocol, 0, 0, 0, byte(s.Port >> 8), byte(s.Port), 0, 0}
}

func (p Plan) sets() (list []nft.Set) {
	s, ordered := newSets()
	for owner, class := range p.Sockets {
		s[setSockets].Put(number(class.Mark()), socket(owner.Socket), number(owner.User))
	}
	for _, identity := range p.Muted {
		s[setMuted].Put(nil, identity.AsSlice())
	}
	for _, class := range p.Hard {
		s[setHard].Put(nil, number(class.Mark()))
	}
	for _, n := range p.numbers() {
		for _, a := range p.Addresses {
			s[setLocators].Put(number(ChannelMark(n)), n.Locator(a.Addr).AsSlice())
		}
	}
	for locator, n := range p.freshLocators() {
		s[setLocators].Put(number(ChannelMark(n)), locator.AsSlice())
	}
	for _, peer := range p.Peers {
		s.addPlain(peer)
		for _, service := range peer.Services {
			s[setServices].Put(nil, peer.Identity.AsSlice(), socket(service))
		}
		for _, c := range peer.Channels {
			s.addChannel(peer.Identity.AsSlice(), c)
		}
	}
	p.forbidShared(s)
	for _, set := range ordered {
		list = append(list, *set)
	}
	return list
}

func (s sets) addChannel(identity []byte, c Channel) {
	mark := number(ChannelMark(c.Number))
	if s[setChannels].Put(nil, identity, mark); c.Ruled {
		s[setRuled].Put(nil, identity, mark)
	}
	if c.Sealed {
		s[setSealed].Put(nil, identity, mark)
	}
	switch {
	case !c.Ours && c.Service.Port != 0:
		s[setServed].Put(nil, identity, mark, socket(c.Service))
	case c.Ours && c.Service.Port != 0:
		s[setOpenTo].Put(mark, identity, number(c.Class.Mark()), socket(c.Service))
	case c.Ours:
		s[setOpen].Put(mark, identity, number(c.Class.Mark()))
	}
	for _, pair := range c.Accepted {
		pair = c.Number.Pair(pair)
		s[setIdentities].Put(identity, pair.Dst.AsSlice(), pair.Src.AsSlice())
	}
	if c.Fresh.Src.IsValid() {
		s[setIdentities].Put(identity, c.Fresh.Dst.AsSlice(), c.Fresh.Src.AsSlice())
	}
	if c.Rewrite.Dst.IsValid() {
		pair := c.locators()
		s[setSources].Put(pair.Src.AsSlice(), identity, mark)
		s[setDestinations].Put(pair.Dst.AsSlice(), identity, pair.Src.AsSlice())
	}
}

// addPlain fails closed: it lists what is allowed, so a new address of ours opens
// nothing until the agent has judged it.
func (s sets) addPlain(peer Peer) {
	for _, class := range peer.Named {
		for _, addr := range append(slices.Clip(peer.Addresses), peer.Identity) {
			if addr.IsValid() {
				s[setNamed].Put(nil, addr.AsSlice(), number(class.Mark()))
			}
		}
	}
	for class, pairs := range peer.Allowed {
		for _, addr := range peer.Addresses {
			if class == 0 {
				s[setBound].Put(nil, addr.AsSlice())
			} else {
				s[setWatched].Put(nil, addr.AsSlice())
				s[setRestricted].Put(nil, addr.AsSlice(), number(class.Mark()))
			}
		}
		for _, pair := range pairs {
			if class == 0 {
				s[setFree].Put(nil, pair.Src.AsSlice(), pair.Dst.AsSlice())
			} else {
				s[setAllowed].Put(nil, pair.Src.AsSlice(), pair.Dst.AsSlice(), number(class.Mark()))
			}
		}
	}
}

// forbidShared is for two names that share an address. A pair that either's
// rule forbids is forbidden.
func (p Plan) forbidShared(s sets) {
	for _, peer := range p.Peers {
		for class, pairs := range peer.Allowed {
			for _, own := range p.Addresses {
				for _, addr := range peer.Addresses {
					if slices.Contains(pairs, choice.Pair{Src: own.Addr, Dst: addr}) {
						continue
					} else if key := slices.Concat(own.Addr.AsSlice(), addr.AsSlice()); class == 0 {
						delete(s[setFree].Elements, string(key))
					} else {
						delete(s[setAllowed].Elements, string(append(key, number(class.Mark())...)))
					}
				}
			}
		}
	}
}
