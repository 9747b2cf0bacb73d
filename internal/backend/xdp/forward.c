//go:build ignore

// The XDP back end. It forwards what it is sure of, drops what hosts refuse, and passes all else to the
// kernel, which has the same tables. "make xdp" compiles it, and needs no headers.

typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned int u32;
typedef unsigned long long u64;

#define INLINE static inline __attribute__((always_inline))
#define SECTION(name) __attribute__((section(name), used))
#define MAP(name, kind, key_type, value_type, entries, options) \
	struct { int (*type)[kind]; key_type *key; value_type *value; int (*max_entries)[entries]; int (*map_flags)[options]; } name SECTION(".maps")

// Of the kernel's interface. The machine is little-endian.
enum { HASH = 1, ARRAY = 2, PERCPU_ARRAY = 6, LPM_TRIE = 11, ARRAY_OF_MAPS = 12 };
enum { NO_PREALLOC = 1, MMAPABLE = 1024, INNER_MAP = 4096, XDP_DROP = 1, XDP_PASS = 2, ETHERTYPE_IPV6 = 0xdd86 };
enum { HOP_BY_HOP = 0, TCP = 6, UDP = 17, ROUTING_HEADER = 43, FRAGMENT = 44, DESTINATION_OPTIONS = 60, SCTP = 132, SYN = 2, ACK = 16 };
struct xdp_md { u32 data, data_end, data_meta, ingress_ifindex; };
static void *(*const map_lookup)(void *map, const void *key) = (void *)1;
static u32 (*const processor)(void) = (void *)8;
static long (*const redirect)(u32 ifindex, u64 flags) = (void *)23;
static u64 (*const coarse_time)(void) = (void *)160;

struct address { u64 half[2]; };
struct mac { u16 part[3]; };

struct __attribute__((packed, aligned(2))) frame {
	struct mac to, from;
	u16 ethertype;
	u8 version, flow[3];
	u16 length;
	u8 next, hop_limit;
	struct address pair[2];
};

// A hop is one of these, or else a neighbour's number. maps.go has the same layouts.
enum { NO_MATCH, KERNEL, BRIDGE, ROUTING, FIRST_NEIGHBOUR };

// A place is what all four tables say of an address, so one search serves them all.
struct place {
	u32 meter; // if it is a customer's
	u16 downhill, uphill, bridge, routing;
	u8 bits;
	u8 leaf_bits; // the length of those of its children that are not branches
	u16 unused;
	u32 first_slot, slots; // where those are, unless they are in leaves
};
struct slot { u32 meter; u16 downhill, unused; };

enum { METERS = 1 << 18 };
enum { CHECKED = 1, CORE = 2, TRANSIT = 4, VETH = 8, SHARED_LANES = 16, JUDGED = 32 };
struct link { u16 neighbour, flags; struct mac own; u16 lane_mask; u32 domain; };
struct port { u32 ifindex, mtu; struct mac to, from; u32 unused; };
struct traffic { u64 packets, bytes; };
struct meter { struct traffic sent, received; };
struct __attribute__((packed, aligned(4))) prefix { u32 bits; struct address address; };
struct source { u32 bits, neighbour; struct address address; };

// A trie is slow once it is large. So the many prefixes of one length below another are in a
// hash table; or, if they are numbered as a provider's customers are, in an array.
MAP(branches, LPM_TRIE, struct prefix, struct place, 1 << 19, NO_PREALLOC);
MAP(leaves, HASH, struct address, struct place, 1 << 19, NO_PREALLOC);
MAP(slots, ARRAY, u32, struct slot, 1 << 19, 0);
MAP(links, ARRAY, u32, struct link, 1 << 16, 0);
MAP(ports, ARRAY, u32, struct port, 1 << 15, 0);
MAP(sources, LPM_TRIE, struct source, u8, 1 << 20, NO_PREALLOC);
MAP(meters, ARRAY, u32, struct meter, 1, MMAPABLE); // meters.go sizes it
enum { FORWARDED, REFUSED };
MAP(totals, PERCPU_ARRAY, u32, u64, 2, 0);

// The hosts' rules are one array, which cells.go makes, and which is replaced and never changed. The first cell has
// the key of a hash, and leads to its buckets. From there each cell leads to a span of others, in order of their keys:
//   blocks;
//   ranges of ports, with the protocol and the first in high, and the protocol and the last in low;
//   the addresses at which the sources that are admitted start and stop;
//   the numbers of domains, in low.
// An empty span refuses, and one whose count is ADMIT admits.
struct cell { u64 high, low; u32 first, count; };
#define ADMIT 0xffffffff
enum { CELL_BITS = 24 };
struct cells { int (*type)[ARRAY]; int (*key_size)[4]; int (*value_size)[sizeof(struct cell)]; int (*max_entries)[1]; int (*map_flags)[INNER_MAP]; };
struct { int (*type)[ARRAY_OF_MAPS]; u32 *key; int (*max_entries)[1]; struct cells *values[]; } rules SECTION(".maps");

// Each bucket of senders, and after them all together, has the time until which it has used up its answers.
// The rates are those of the kernel's rules, which send them.
enum { SENDER_BITS = 12, ANSWERS_EACH = 50, ANSWERS_IN_ALL = 500, SECOND = 1000000000, BURST = SECOND / 5 };
MAP(answers, ARRAY, u32, u64, (1 << SENDER_BITS) + 1, 0);

INLINE u64 mask(int bits) { return bits <= 0 ? 0 : bits >= 64 ? ~0ULL : __builtin_bswap64(~0ULL << (64 - bits)); }

INLINE int find(struct address address, struct place *found) {
	struct prefix key = {128, address};
	const struct place *branch = map_lookup(&branches, &key);
	if (!branch)
		return 0;
	*found = *branch;
	int end = found->leaf_bits;
	if (found->slots) {
		u64 high = __builtin_bswap64(address.half[0]), low = __builtin_bswap64(address.half[1]);
		u32 number = (end <= 64 ? high >> (64 - end) : high << (end - 64) | low >> (128 - end)) & ((1 << (end - found->bits)) - 1);
		u32 index = found->first_slot + number;
		const struct slot *slot = number < found->slots ? map_lookup(&slots, &index) : 0;
		if (slot && slot->downhill != NO_MATCH)
			found->downhill = slot->downhill, found->meter = slot->meter;
	} else if (end) {
		struct address masked = {{address.half[0] & mask(end), address.half[1] & mask(end - 64)}};
		const struct place *leaf = map_lookup(&leaves, &masked);
		if (leaf && leaf->bits == end)
			*found = *leaf;
	}
	return 1;
}

// lookup is the paper's Pseudocode 2.
INLINE u16 lookup(const struct place *src, const struct place *dst, int one_peering) {
	if (dst->downhill != NO_MATCH)
		return dst->downhill;
	if (src->uphill == ROUTING)
		return dst->routing;
	if (src->uphill == BRIDGE)
		return one_peering ? dst->bridge : NO_MATCH;
	return src->uphill;
}

INLINE int global(struct address a) { return (a.half[0] & 0xe0) == 0x20; }
INLINE int routable(struct address a) { return global(a) || (a.half[0] & 0xff) == 0xfd; }

// unfinished reports whether a sender on this machine may have left the checksum to
// the hardware. A frame cannot carry that duty on, and the kernel's buffer can.
INLINE int unfinished(const struct frame *f, const void *end, const struct address pair[2]) {
	const u16 *transport = (const void *)(f + 1);
	u16 checksum;
	if (f->next == TCP && (const void *)(transport + 9) <= end)
		checksum = transport[8];
	else if (f->next == UDP && (const void *)(transport + 4) <= end)
		checksum = transport[3];
	else
		return f->next == DESTINATION_OPTIONS || f->next == SCTP;
	u64 sum = f->length + (f->next << 8);
#pragma unroll
	for (int i = 0; i < 4; i++)
		sum += (u32)pair[i / 2].half[i % 2] + (pair[i / 2].half[i % 2] >> 32);
	sum = (sum & 0xffff) + (sum >> 16 & 0xffff) + (sum >> 32);
	sum = (sum & 0xffff) + (sum >> 16);
	return checksum == (u16)(sum + (sum >> 16));
}

INLINE void count(const struct link *in, u32 number, int received, u32 bytes) {
	if (!number)
		return;
	u32 index = (1 + (processor() & in->lane_mask)) * METERS + number;
	struct meter *meter = map_lookup(&meters, &index);
	if (!meter)
		return;
	struct traffic *traffic = received ? &meter->received : &meter->sent;
	if (in->flags & SHARED_LANES) {
		__sync_fetch_and_add(&traffic->packets, 1);
		__sync_fetch_and_add(&traffic->bytes, bytes);
	} else {
		traffic->packets++;
		traffic->bytes += bytes;
	}
}

INLINE void total(u32 which) {
	u64 *packets = map_lookup(&totals, &which);
	if (packets)
		++*packets;
}

INLINE const struct cell *cell_at(void *cells, u32 index) { return map_lookup(cells, &index); }

INLINE int above(const struct cell *c, u64 high, u64 low) { return c->high > high || (c->high == high && c->low > low); }

// search returns the last cell, of those that another leads to, that is not above a key.
INLINE const struct cell *search(void *cells, const struct cell *from, u64 high, u64 low) {
	const struct cell *found = 0;
	u32 first = from->first, end = first + from->count;
#pragma nounroll
	for (int step = 0; step <= CELL_BITS && first < end; step++) {
		u32 middle = (first + end) / 2;
		const struct cell *c = cell_at(cells, middle);
		if (!c)
			return 0;
		if (above(c, high, low))
			end = middle;
		else
			found = c, first = middle + 1;
	}
	return found;
}

enum verdict { PASSES, IS_REFUSED, UNSURE };

// admits is the part of exposure.Filter.Passes that follows the block. It is a function of its own, so that the verifier reads it once.
static __attribute__((noinline)) int admits(void *cells, const struct cell *c, u64 port, const struct address *src, u32 domain) {
	c = search(cells, c, port, ~0ULL);
	if (!c || port > c->low)
		return 0;
	if (c->count == ADMIT)
		return 1;
	c = search(cells, c, __builtin_bswap64(src->half[0]), __builtin_bswap64(src->half[1]));
	if (!c || c->count == ADMIT)
		return c != 0;
	c = search(cells, c, 0, domain);
	return c && c->low == domain;
}

INLINE enum verdict judge(const struct frame *f, const void *end, u32 length, const struct address pair[2], u32 domain) {
	const u8 *transport = (const void *)(f + 1);
	u64 port = 0; // which stays so if the kernel must find it
	if (f->next == TCP && length >= 14 && (const void *)(transport + 14) <= end) {
		if ((transport[13] & (SYN | ACK)) != SYN)
			return PASSES;
		port = TCP << 16 | transport[2] << 8 | transport[3];
	} else if (f->next == UDP && length >= 4 && (const void *)(transport + 4) <= end) {
		port = UDP << 16 | transport[2] << 8 | transport[3];
	} else if (f->next != TCP && f->next != UDP && f->next != ROUTING_HEADER && f->next != FRAGMENT && f->next != DESTINATION_OPTIONS) {
		return PASSES;
	}
	u32 zero = 0;
	void *cells = map_lookup(&rules, &zero);
	const struct cell *c = cells ? cell_at(cells, 0) : 0;
	if (!c)
		return UNSURE;
	u64 high = __builtin_bswap64(pair[1].half[0]), low = __builtin_bswap64(pair[1].half[1]) & ~0xffffULL;
	u64 hash = (high ^ high >> 32) * c->high + (low ^ low >> 32) * c->low;
	if (!(c = cell_at(cells, c->first + ((hash >> 32) * c->count >> 32))))
		return UNSURE;
	c = search(cells, c, high, low);
	if (!c || c->high != high || c->low != low)
		return PASSES;
	return !port ? UNSURE : admits(cells, c, port, pair, domain) ? PASSES : IS_REFUSED;
}

// refuse leaves a few packets to the kernel, which counts and answers them. Processors that race leave it a few more.
INLINE int refuse(struct address src) {
	u32 sender = __builtin_bswap64(src.half[0]) * 0x9e3779b97f4a7c15 >> (64 - SENDER_BITS), all = 1 << SENDER_BITS;
	u64 now = coarse_time(), *own = map_lookup(&answers, &sender), *shared = map_lookup(&answers, &all);
	if (!own || !shared || *own >= now + BURST || *shared >= now + BURST) {
		total(REFUSED);
		return XDP_DROP;
	}
	*own = (*own > now ? *own : now) + SECOND / ANSWERS_EACH;
	*shared = (*shared > now ? *shared : now) + SECOND / ANSWERS_IN_ALL;
	return XDP_PASS;
}

SECTION("xdp") int nira_forward(struct xdp_md *context) {
	struct frame *f = (void *)(long)context->data;
	void *end = (void *)(long)context->data_end;
	if ((void *)(f + 1) > end || f->ethertype != ETHERTYPE_IPV6 || f->version >> 4 != 6 || f->hop_limit <= 1 || f->next == HOP_BY_HOP)
		return XDP_PASS;
	u32 index = context->ingress_ifindex, size = 40 + __builtin_bswap16(f->length);
	const struct link *in = map_lookup(&links, &index);
	if (!in || !in->flags || 14 + size > end - (void *)f)
		return XDP_PASS;
	if ((f->to.part[0] ^ in->own.part[0]) | (f->to.part[1] ^ in->own.part[1]) | (f->to.part[2] ^ in->own.part[2]))
		return XDP_PASS;

	// Whole words, at any alignment: the processors that this runs on allow it.
	const struct address *addresses = (const void *)f + __builtin_offsetof(struct frame, pair);
	asm volatile("" : "+r"(addresses));
	struct address pair[2] = {addresses[0], addresses[1]};
	if (!routable(pair[0]) || !routable(pair[1]) || (in->flags & VETH && unfinished(f, end, pair)))
		return XDP_PASS;
	struct place places[2], *src = places, *dst = places + 1;
	if (!find(pair[0], src) || !find(pair[1], dst))
		return XDP_PASS;
	int one_peering = !((pair[0].half[0] ^ pair[1].half[0]) & mask(48));

	if (!(in->flags & CHECKED && lookup(dst, src, one_peering) == in->neighbour)) {
		struct source filter = {32 + 128, in->neighbour, pair[0]};
		int wanted = in->flags & TRANSIT ? global(pair[1]) : dst->downhill != NO_MATCH;
		if (!(in->flags & CORE) || src->downhill != NO_MATCH || !wanted || !map_lookup(&sources, &filter))
			return XDP_PASS;
	}

	if (in->flags & JUDGED) {
		enum verdict verdict = judge(f, end, size - 40, pair, in->domain);
		if (verdict != PASSES)
			return verdict == IS_REFUSED ? refuse(pair[0]) : XDP_PASS;
	}

	u32 hop = lookup(src, dst, one_peering);
	const struct port *out = hop >= FIRST_NEIGHBOUR ? map_lookup(&ports, &hop) : 0;
	if (!out || size > out->mtu) // which is 0 until the neighbour's address is known
		return XDP_PASS;
	f->hop_limit--;
	f->to = out->to;
	f->from = out->from;
	count(in, src->meter, 0, size);
	count(in, dst->meter, 1, size);
	total(FORWARDED);
	return redirect(out->ifindex, 0);
}
