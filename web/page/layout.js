// Lays a graph out by tier, with the Core on top. A link that skips a tier has a lane of
// its own through it, so no line crosses a label, and no two labels can overlap.

/** @import {Graph, Vertex} from "./graph.js" */

/**
 * @typedef {{id: string, label: string, tier: number, x: number, y: number, width: number, above: Spot[], below: Spot[], beside: Spot[]}} Spot
 * @typedef {{d: string, x: number, y: number}} Line From its end a to b, with a place for a mark.
 * @typedef {{width: number, height: number, coreHeight: number, spots: Map<string, Spot>, lines: Map<string, Line>}} Layout
 */

export const boxHeight = 30;
// The labels are monospaced, at 13px.
const letterWidth = 8;
const maxLetters = 20;
const margin = 22;
/** Polishing takes time with the fourth power of a row's length. */
const maxPolished = 50;

/** A host is known by its first label. @param {Vertex} vertex */
function labelOf({ name, kind }) {
	const label = kind === "host" ? name.split(".")[0] : name;
	return label.length > maxLetters ? `${label.slice(0, maxLetters - 1)}…` : label;
}

/**
 * Puts each vertex below all its providers. Strangers' chains may form a cycle.
 * @param {Graph} graph
 */
function tiers(graph) {
	/** @type {Map<Vertex, number>} */
	const tier = new Map();
	const edges = [...graph.edges.values()];
	const vertical = edges.filter((edge) => edge.kind === "transit" || edge.kind === "lan");
	const providers = Map.groupBy(vertical, (edge) => edge.b);
	const hasCore = [...graph.vertices.values()].some((vertex) => vertex.kind === "core");
	/** @type {(vertex: Vertex) => number} */
	const find = (vertex) => {
		if (!tier.has(vertex)) {
			tier.set(vertex, vertex.kind === "core" || !hasCore ? 0 : 1);
			const above = vertex.kind === "core" ? undefined : providers.get(vertex);
			if (above) tier.set(vertex, 1 + Math.max(...above.map((edge) => find(edge.a))));
		}
		return tier.get(vertex) ?? 0;
	};
	for (const vertex of graph.vertices.values()) find(vertex);
	// One whose providers are unknown stands just above its customers, or beside its peer.
	for (const vertex of graph.vertices.values()) {
		if (vertex.kind === "core" || providers.has(vertex)) continue;
		const customers = vertical.filter((edge) => edge.a === vertex).map((edge) => find(edge.b) - 1);
		const peering = edges.find((edge) => edge.a === vertex || edge.b === vertex);
		if (customers.length) tier.set(vertex, Math.max(Number(hasCore), Math.min(...customers)));
		else if (peering) tier.set(vertex, Math.max(Number(hasCore), find(peering.a === vertex ? peering.b : peering.a)));
	}
	return find;
}

/** @param {Spot[]} spots */
function centre(spots) {
	return spots.reduce((sum, spot) => sum + spot.x, 0) / spots.length;
}

/**
 * @param {Spot} left
 * @param {Spot} right
 */
function distance(left, right) {
	const gap = left.beside.includes(right) ? 56 : left.label && right.label ? 26 : left.label || right.label ? 14 : 8;
	return (left.width + right.width) / 2 + gap;
}

/**
 * Keeps a row's order and gaps, and comes as near as it can to where each spot wants to be.
 * @param {Spot[]} row
 * @param {(spot: Spot) => number} wanted
 * @param {number} [reach] how far from 0 a box may end
 */
function spread(row, wanted, reach = Infinity) {
	/** @type {{sum: number, members: [Spot, number][]}[]} */
	const blocks = [];
	let offset = 0;
	row.forEach((spot, i) => {
		offset += i ? distance(row[i - 1], spot) : 0;
		/** @type {(typeof blocks)[0]} */
		let block = { sum: wanted(spot) - offset, members: [[spot, offset]] };
		for (let last = blocks.at(-1); last && last.sum / last.members.length > block.sum / block.members.length; last = blocks.at(-1)) {
			block = { sum: last.sum + block.sum, members: [...last.members, ...block.members] };
			blocks.pop();
		}
		blocks.push(block);
	});
	for (const { sum, members } of blocks) {
		const start = Math.min(Math.max(sum / members.length, row[0].width / 2 - reach), reach - offset - row[row.length - 1].width / 2);
		for (const [spot, at] of members) spot.x = start + at;
	}
}

/** Counts the links that cross, and what stands between peers. @param {Spot[][]} rows */
function tangle(rows) {
	let crossings = 0;
	for (const row of rows) {
		/** @type {number[]} */
		const ends = [];
		for (const spot of row) {
			for (const { x } of spot.below) for (const end of ends) crossings += Number(end > x);
			ends.push(...spot.below.map(({ x }) => x));
			for (const peer of spot.beside) crossings += (Math.abs(row.indexOf(peer) - row.indexOf(spot)) - 1) / 3;
		}
	}
	return crossings;
}

/** Sorts each row by its neighbours, down and up again, and keeps the least tangled order. @param {Spot[][]} rows */
function untangle(rows) {
	for (const row of rows) spread(row, () => 0);
	let best = { tangle: tangle(rows), rows: rows.map((row) => [...row]) };
	for (let sweep = 0; sweep < 12 && best.tangle > 0; sweep++) {
		for (const row of sweep % 2 ? rows : rows.toReversed()) {
			const pull = (/** @type {Spot} */ spot) => [...(sweep % 2 ? spot.above : spot.below), ...spot.beside];
			const wanted = new Map(row.map((spot) => [spot, pull(spot).length ? centre(pull(spot)) : spot.x]));
			row.sort((a, b) => (wanted.get(a) ?? 0) - (wanted.get(b) ?? 0));
			spread(row, () => 0);
		}
		const now = tangle(rows);
		if (now < best.tangle) best = { tangle: now, rows: rows.map((row) => [...row]) };
	}
	for (const row of best.rows) spread(row, () => 0);
	if (rows.flat().length <= maxPolished) polish(best.rows);
	return best.rows;
}

/** Tries each spot in each place of its row, while that helps. @param {Spot[][]} rows */
function polish(rows) {
	for (let least = tangle(rows), before = Infinity; least < before; ) {
		before = least;
		for (const row of rows) {
			for (let move = 0; move < row.length ** 2; move++) {
				const [from, to] = [Math.floor(move / row.length), move % row.length];
				row.splice(to, 0, ...row.splice(from, 1));
				spread(row, () => 0);
				const now = tangle(rows);
				if (now < least) least = now;
				else row.splice(from, 0, ...row.splice(to, 1));
			}
			spread(row, () => 0);
		}
	}
}

/**
 * Moves each spot towards its neighbours, within the width of the widest row.
 * @param {Spot[][]} rows
 * @param {number} roomy the width to which a small graph is stretched
 */
function straighten(rows, roomy) {
	const widths = rows.map((row) => (row.length ? row[row.length - 1].x - row[0].x + (row[0].width + row[row.length - 1].width) / 2 : 0));
	const widest = Math.max(...widths);
	const stretch = Math.max(1, Math.min(2.2, roomy / widest));
	for (let sweep = 0; sweep < 8; sweep++) {
		for (const row of sweep % 2 ? rows : rows.toReversed()) spread(row, (spot) => centre([spot, ...spot.above, ...spot.below]), widest / 2);
	}
	for (const spot of rows.flat()) spot.x *= stretch;
}

/**
 * @param {Spot[]} way from one end to the other, through its lanes
 * @param {Spot[]} row that of the first end
 * @param {number} pitch the distance between rows
 * @returns {Line}
 */
function line(way, row, pitch) {
	const [a, b] = way;
	const side = Math.sign(b.x - a.x);
	if (a.tier === b.tier && !row.some((spot) => spot.label && (spot.x - a.x) * (spot.x - b.x) < 0)) {
		const [from, to] = [a.x + (side * a.width) / 2, b.x - (side * b.width) / 2];
		return { d: `M${from} ${a.y}H${to}`, x: (from + to) / 2, y: a.y };
	}
	if (a.tier === b.tier) {
		const top = a.y - boxHeight / 2;
		const rise = Math.min(20 + Math.abs(b.x - a.x) / 12, a.tier ? (pitch - boxHeight) * 0.75 : 56);
		return { d: `M${a.x} ${top}C${a.x} ${top - rise} ${b.x} ${top - rise} ${b.x} ${top}`, x: (a.x + b.x) / 2, y: top - rise * 0.75 };
	}
	const half = (Math.sign(b.y - a.y) * boxHeight) / 2;
	const curves = way.slice(1).map((to, i) => {
		const middle = (way[i].y + to.y) / 2;
		return `C${way[i].x} ${middle} ${to.x} ${middle} ${to.x} ${to.y - half}${to.label ? "" : `V${to.y + half}`}`;
	});
	return { d: `M${a.x} ${a.y + half}${curves.join("")}`, x: (a.x + b.x) / 2, y: (a.y + b.y) / 2 };
}

/**
 * @param {Graph} graph
 * @param {number} roomy the width to which a small graph is stretched
 * @returns {Layout}
 */
export function layOut(graph, roomy) {
	const tierOf = tiers(graph);
	/** @type {Spot[][]} */
	let rows = [];
	/** @type {(id: string, label: string, tier: number) => Spot} */
	const add = (id, label, tier) => {
		const width = label ? Math.max(44, label.length * letterWidth + 20) : 0;
		const spot = { id, label, tier, x: 0, y: 0, width, above: [], below: [], beside: [] };
		while (rows.length <= tier) rows.push([]);
		rows[tier].push(spot);
		return spot;
	};
	const spots = new Map([...graph.vertices.values()].map((vertex) => [vertex.id, add(vertex.id, labelOf(vertex), tierOf(vertex))]));
	const ways = [...graph.edges.values()].map((edge) => {
		const [a, b] = [edge.a, edge.b].map((end) => /** @type {Spot} */ (spots.get(end.id)));
		const way = [a];
		const step = Math.sign(b.tier - a.tier);
		for (let tier = a.tier + step; tier !== b.tier; tier += step) way.push(add("", "", tier));
		way.push(b);
		way.slice(1).forEach((to, i) => {
			if (edge.kind === "core") return;
			way[i][step > 0 ? "below" : step < 0 ? "above" : "beside"].push(to);
			to[step > 0 ? "above" : step < 0 ? "below" : "beside"].push(way[i]);
		});
		return { edge, way };
	});
	rows = untangle(rows);
	straighten(rows, roomy);

	const all = rows.flat();
	const hasCore = [...graph.vertices.values()].some((vertex) => vertex.kind === "core");
	const left = Math.min(...all.map((spot) => spot.x - spot.width / 2));
	const span = Math.max(...all.map((spot) => spot.x + spot.width / 2)) - left;
	const width = Math.max(320, span + 2 * margin);
	// Only a Core of three or more has arcs above it.
	const [top, pitch] = [rows[0].length > 2 ? 86 : 48, Math.min(130, Math.max(88, width / 12))];
	for (const spot of all) Object.assign(spot, { x: Math.round(spot.x - left + (width - span) / 2), y: Math.round(top + spot.tier * pitch) });
	const lines = new Map(ways.map(({ edge, way }) => [edge.id, line(way, rows[way[0].tier], pitch)]));
	return { width, height: top + (rows.length - 1) * pitch + margin, coreHeight: hasCore ? top + margin : 0, spots, lines };
}
