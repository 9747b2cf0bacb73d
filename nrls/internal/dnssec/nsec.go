package dnssec

import (
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/nira/nira/nrls/internal/records"
)

const (
	maxLabel = 63
	// highest is the label that sorts last.
	highest = "\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff" +
		"\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff" +
		"\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff"
)

// Names is what the NSEC records of a zone depend on.
type Names struct {
	Origin records.Name
	TTL    uint32
	// Find returns a name's records. An empty non-terminal exists.
	Find func(records.Name) (list records.List, exists bool)
}

// Own reports whether a type is one that only the signer may give records of. Were a
// host's own NSEC record signed, it could deny its neighbours' names.
func Own(kind uint16) bool {
	return kind == dns.TypeRRSIG || kind == dns.TypeNSEC || kind == dns.TypeNSEC3 || kind == dns.TypeNSEC3PARAM
}

// At returns the record which says that a name has only the types of a list.
func (n Names) At(name records.Name, list records.List) records.Owned {
	if n.leaf(name, list) {
		return n.nsec(name, list, n.after(name))
	}
	return n.nsec(name, list, "\x01\x00"+name)
}

// Around returns the record which says that there is no such name, nor any below it.
// The name's parent must exist.
func (n Names) Around(name records.Name) records.Owned {
	owner := before(name)
	list, exists := n.Find(owner)
	// What is below an earlier sibling lies between it and the name, and must not be denied.
	for exists && owner != name.Parent() && !n.leaf(owner, list) {
		owner = join(highest[:room(owner)], "", owner)
		list, exists = n.Find(owner)
	}
	return n.nsec(owner, list, n.after(name))
}

func (n Names) cut(name records.Name, list records.List) bool {
	return name != n.Origin && list.Set(dns.TypeNS) != ""
}

// leaf reports whether the zone can have no name below this one.
func (n Names) leaf(name records.Name, list records.List) bool {
	return room(name) < 1 || n.cut(name, list) || name != n.Origin && list.Set(dns.TypeDNAME) != ""
}

// room is the length of the longest label that a name's child can have.
func room(parent records.Name) int { return min(maxLabel, records.MaxName-len(parent)-1) }

// join returns a child whose label is in two parts.
func join(start, end string, parent records.Name) records.Name {
	return records.Name(string(rune(len(start)+len(end))) + start + end + string(parent))
}

func split(name records.Name) (label string, parent records.Name) {
	return string(name[1 : 1+name[0]]), name.Parent()
}

// before returns the last sibling that could come before a name, or else its parent.
func before(name records.Name) records.Name {
	label, parent := split(name)
	switch stem, last := label[:len(label)-1], label[len(label)-1]; {
	case label == "\x00":
		return parent
	case last == 0:
		return join(stem, "", parent)
	case last == 'Z'+1: // capitals sort as small letters
		return join(stem+"@", highest[:room(parent)-len(label)], parent)
	default:
		return join(stem+string([]byte{last - 1}), highest[:room(parent)-len(label)], parent)
	}
}

// after returns the first name that could follow a name and all below it. The zone's last is followed by its apex.
func (n Names) after(name records.Name) records.Name {
	for ; name != n.Origin; name = name.Parent() {
		label, parent := split(name)
		if len(label) < room(parent) {
			return join(label, "\x00", parent)
		}
		for strings.HasSuffix(label, "\xff") {
			label = label[:len(label)-1]
		}
		if stem, found := strings.CutSuffix(label, "@"); found {
			return join(stem, "[", parent)
		} else if label != "" {
			return join(label[:len(label)-1], string([]byte{label[len(label)-1] + 1}), parent)
		}
	}
	return name
}

func (n Names) nsec(owner records.Name, list records.List, next records.Name) records.Owned {
	kinds, cut := append(make([]uint16, 0, 16), dns.TypeRRSIG, dns.TypeNSEC), n.cut(owner, list)
	if owner == n.Origin {
		kinds = append(kinds, dns.TypeDNSKEY)
	}
	for r := range list.All {
		// The rest of a delegation is the child's.
		if kind := r.Type(); kind != kinds[len(kinds)-1] && !Own(kind) && (!cut || kind == dns.TypeNS || kind == dns.TypeDS) {
			kinds = append(kinds, kind)
		}
	}
	slices.Sort(kinds)
	data := appendTypes(append(make([]byte, 0, 128), next...), kinds)
	return records.Owned{Name: owner, List: records.List(records.New(dns.TypeNSEC, n.TTL, string(data)))}
}

// appendTypes writes sorted types as a bitmap for each block of 256.
func appendTypes(data []byte, kinds []uint16) []byte {
	start := 0 // of the block's bitmap, which follows its number and its length
	for i, kind := range kinds {
		if i == 0 || kind>>8 != kinds[i-1]>>8 {
			data = append(data, byte(kind>>8), 0)
			start = len(data)
		}
		for at := start + int(kind&0xff/8); len(data) <= at; data[start-1]++ {
			data = append(data, 0)
		}
		data[len(data)-1] |= 0x80 >> (kind % 8)
	}
	return data
}
