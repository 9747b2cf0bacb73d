// The routers of a border's domain: their links, their stages, and the paths of a class.

import { h } from "./dom.js";
import { badge, card, code, note, problem, select, table } from "./widgets.js";

/**
 * @typedef {{name: string, instance: string, filters: string[], module?: string, fallen_back?: boolean}} TrafficClass
 * @typedef {{name: string, digest: string, classes: TrafficClass[]}} Program
 * @typedef {{name: string, running?: string, next?: string, problems?: string[]}} RouterStage
 * @typedef {{from: string, to: string, properties?: Record<string, number | string | boolean>}} InteriorLink
 * @typedef {{router: string, running?: Program, next?: Program, advertised?: boolean, obstacles?: string[], routers: RouterStage[], lans?: string[], links: InteriorLink[]}} Rollout
 * @typedef {{name: string, next: Record<string, Record<string, string>>, loops?: {to: string, routers: string[]}[]}} ClassTable
 * @typedef {{label: string, program: "running" | "next", name: string}} Choice
 * @typedef {{x: number, y: number}} Point
 */

/** More nodes than this cannot be told apart on a ring, so only the tables are shown. */
const maxDrawn = 40;
const [boxWidth, boxHeight, maxLabel] = [92, 32, 10];

/** @param {string} [stage] */
function stageBadge(stage) {
	if (!stage) return "–";
	return badge(stage === "failed" ? "down" : ["running", "ready", "loaded"].includes(stage) ? "up" : "unknown", stage);
}

/**
 * Puts nodes on a ring, in the order of a depth-first walk, so that most links are short.
 * @param {string[]} names
 * @param {InteriorLink[]} links
 */
function ring(names, links) {
	const from = Map.groupBy(links, (link) => link.from);
	/** @type {Set<string>} */
	const walked = new Set();
	const visit = (/** @type {string} */ name) => {
		if (walked.has(name)) return;
		walked.add(name);
		for (const link of from.get(name) ?? []) visit(link.to);
	};
	for (const name of names) visit(name);
	const radius = Math.max(120, (walked.size * (boxWidth + 24)) / (2 * Math.PI));
	const place = (/** @type {number} */ i) => {
		const angle = (2 * Math.PI * i) / walked.size;
		return { x: 1.4 * radius * Math.sin(angle), y: -radius * Math.cos(angle) };
	};
	return new Map([...walked].map((name, i) => [name, place(i)]));
}

/** A line with an arrowhead past its middle. @type {(a: Point, b: Point) => string} */
function arrow(a, b) {
	const [length, x, y] = [Math.hypot(b.x - a.x, b.y - a.y) / 9, a.x + 0.58 * (b.x - a.x), a.y + 0.58 * (b.y - a.y)];
	const [dx, dy] = [(b.x - a.x) / length, (b.y - a.y) / length];
	return `M${a.x} ${a.y}L${b.x} ${b.y}M${x - dx - dy} ${y - dy + dx}L${x} ${y}L${x - dx + dy} ${y - dy - dx}`;
}

/**
 * @param {Rollout} rollout
 * @param {string} to
 * @param {ClassTable} [shown]
 */
function drawing({ routers, lans = [], links }, to, shown) {
	const places = ring([...routers.map(({ name }) => name), ...lans], links);
	const at = (/** @type {string} */ name) => places.get(name) ?? { x: 0, y: 0 };
	const joined = (/** @type {string} */ a, /** @type {string} */ b) => links.some((link) => link.from === a && link.to === b);
	const wire = (/** @type {InteriorLink} */ link) => {
		const [a, b, properties] = [at(link.from), at(link.to), Object.entries(link.properties ?? {}).map((pair) => pair.join(" "))];
		const d = joined(link.to, link.from) ? `M${a.x} ${a.y}L${(a.x + b.x) / 2} ${(a.y + b.y) / 2}` : arrow(a, b);
		return h("g", {}, h("title", {}, [`${link.from} › ${link.to}`, ...properties].join("\n")), h("path.reach", { d }), h("path.wire", { d }));
	};
	const hops = Object.entries(shown?.next ?? {}).flatMap(([from, { [to]: next }]) => {
		if (!next) return [];
		const lan = joined(from, next) ? undefined : lans.find((name) => joined(from, name) && joined(name, next));
		const d = lan ? arrow(at(from), at(lan)) + arrow(at(lan), at(next)) : arrow(at(from), at(next));
		return [h("path.hop", { d, "data-hop": `${from} ${next}` })];
	});
	const vertex = (/** @type {string} */ name, /** @type {string} */ kind) =>
		h(
			"g.vertex",
			{ class: kind, transform: `translate(${at(name).x} ${at(name).y})` },
			h("title", {}, name),
			h("rect", { x: -boxWidth / 2, y: -boxHeight / 2, width: boxWidth, height: boxHeight, rx: kind === "host" ? boxHeight / 2 : 8 }),
			h("text.label", {}, name.length > maxLabel ? `${name.slice(0, maxLabel - 1)}…` : name),
		);
	const [xs, ys] = [[...places.values()].map(({ x }) => x), [...places.values()].map(({ y }) => y)];
	const [left, top] = [Math.min(...xs) - boxWidth, Math.min(...ys) - boxHeight];
	const [width, height] = [Math.max(...xs) + boxWidth - left, Math.max(...ys) + boxHeight - top];
	return h(
		"svg.map",
		{ viewBox: `${left} ${top} ${width} ${height}`, style: `max-width: ${width}px`, role: "img", "aria-label": "The routers and their links" },
		links.map(wire),
		hops,
		routers.map((r) => vertex(r.name, r.problems ? "down" : shown && r.name === to ? "lit" : "")),
		lans.map((name) => vertex(name, "host")),
	);
}

/** @param {Rollout} rollout @returns {Choice[]} */
function choices({ running, next, advertised }) {
	return [
		...(running?.classes ?? []).map(({ name }) => ({ label: name, program: /** @type {const} */ ("running"), name })),
		...((advertised && next?.classes) || []).map(({ name }) => ({ label: `${name} (next)`, program: /** @type {const} */ ("next"), name })),
	];
}

/** @param {string} title @param {Program} [program] */
function classTable(title, program) {
	const cells = (/** @type {TrafficClass} */ c) => [
		[h("strong", {}, c.name), h("small", {}, c.instance)],
		c.filters.map((filter) => h("div", {}, filter)),
		[c.module ? code(c.module.slice(0, 12)) : "built in", !!c.fallen_back && h("small", {}, badge("down", "on the shortest path"))],
	];
	return !!program && [h("h3", {}, `${title}: ${program.name}`), table(["Class", "Matches", "Module"], program.classes, cells, "It has no class.")];
}

export class Interior {
	#asked = { label: "", to: "" };

	/** @param {import("./api.js").Client} client */
	constructor(client) {
		this.polled = client.poll(async () => {
			/** @type {Rollout} */
			const rollout = await client.call("GET", "interior");
			const choice = choices(rollout).find(({ label }) => label === this.#asked.label) ?? choices(rollout).at(0);
			const to = rollout.routers.find(({ name }) => name === this.#asked.to)?.name ?? rollout.router;
			if (!choice) return { rollout, to };
			const query = new URLSearchParams({ program: choice.program, class: choice.name, to });
			// An order that has come since the first answer may have taken the class away. The next round shows that.
			/** @type {{classes: ClassTable[]}} */
			const tables = await client.call("GET", `interior/tables?${query}`).catch(() => ({ classes: [] }));
			return { rollout, to, label: choice.label, shown: tables.classes.at(0) };
		});
	}

	view() {
		const { value, error } = this.polled;
		if (!value) return card("Interior", {}, problem(error) || note("Loading the routers…"));
		const { rollout, to, label, shown } = value;
		const picker = (/** @type {string} */ title, /** @type {"label" | "to"} */ key, /** @type {string} */ now, /** @type {string[]} */ options) =>
			select(title, options.includes(this.#asked[key]) ? this.#asked[key] : now, options, (text) => {
				this.#asked[key] = text;
				this.polled.refresh();
			});
		const [labels, names] = [choices(rollout).map((choice) => choice.label), rollout.routers.map(({ name }) => name)];
		const stages = (/** @type {RouterStage} */ r) => [
			[h("strong", {}, r.name), r.name === rollout.router && " (this one)", r.problems?.map((text) => h("small", {}, text))],
			stageBadge(r.running),
			stageBadge(r.next),
		];
		return [
			card(
				"Interior",
				{ class: "half interior" },
				!!label && h("div.picker", {}, picker("Paths of the class", "label", label, labels), picker("towards", "to", to, names)),
				names.length + (rollout.lans?.length ?? 0) <= maxDrawn
					? drawing(rollout, to, shown)
					: table(["Router", "Next router"], Object.entries(shown?.next ?? {}), ([from, next]) => [from, next[to]], "It is too large to draw."),
				shown?.loops?.map((loop) => problem(`Packets towards ${loop.to} loop through ${loop.routers.join(", ")}`)),
			),
			card(
				"Roll-out",
				{ class: "half rollout" },
				problem(error),
				!rollout.running && note("No program is running, so all traffic takes the shortest path. ", code("nira interior load"), " stages one."),
				classTable("Running", rollout.running),
				classTable("Next", rollout.next),
				rollout.obstacles?.map(problem),
				table(["Router", "Running", "Next"], rollout.routers, stages, ""),
			),
		];
	}
}
