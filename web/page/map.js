// Draws a graph, with routes lit on it. The map is one stop for Tab, and arrows move within it.

import { focusSoon, h } from "./dom.js";
import { edgesOf, fold } from "./graph.js";
import { boxHeight, layOut } from "./layout.js";
import { button, note } from "./widgets.js";

/** @import {Content} from "./dom.js" */
/** @import {Edge, Graph, Mark, Vertex} from "./graph.js" */

/**
 * @typedef {object} Scene
 * @property {string[][]} [active] the paths that carry traffic
 * @property {string[]} [pointed] a path that the user points at
 * @property {string} [hint] what a click does
 * @property {(vertex: Vertex) => Content} [vertexActions]
 * @property {(edge: Edge) => Content} [edgeActions]
 */

/** @type {Record<string, string>} */
const kinds = { core: "Core domain", domain: "Domain", host: "Host", nrls: "Name server" };
/** @type {Record<string, string>} */
const linkKinds = { transit: "Link", peering: "Peering", core: "Core link", lan: "LAN" };

/** @param {Vertex | Edge} item */
function describe(item) {
	const what = "name" in item ? `${kinds[item.kind]} ${item.name}` : `${linkKinds[item.kind]} ${item.a.name}–${item.b.name}`;
	return item.mark ? `${what}: ${item.mark.words}` : what;
}

/**
 * @param {Mark | undefined} mark
 * @param {number} x
 * @param {number} y
 */
function sign(mark, x, y) {
	return mark && h("g.sign", { class: mark.style, transform: `translate(${x} ${y})` }, h("circle", { r: 9 }), h("text.glyph", {}, mark.sign));
}

export class RouteMap {
	#shape = "";
	/** @type {import("./layout.js").Layout | undefined} */
	#layout;
	#selected = "";
	#focused = "";

	/** @param {() => void} changed */
	constructor(changed) {
		this.changed = changed;
	}

	/** @param {string} id */
	#select(id) {
		this.#focused = id || this.#selected;
		this.#selected = id;
		this.changed();
		focusSoon(id ? ".actions :is(button, a)" : '.map [tabindex="0"]');
	}

	/**
	 * @param {KeyboardEvent} event
	 * @param {string[]} ids
	 */
	#key(event, ids) {
		const step = { ArrowRight: 1, ArrowDown: 1, ArrowLeft: -1, ArrowUp: -1 }[event.key];
		if (step) {
			this.#focused = ids.at((ids.indexOf(this.#focused) + step) % ids.length) ?? "";
			this.changed();
			focusSoon('.map [tabindex="0"]');
		} else if (event.key === "Enter" || event.key === " ") this.#select(this.#focused);
		else return;
		event.preventDefault();
	}

	/**
	 * @param {Graph} graph
	 * @param {Scene} scene
	 */
	view(graph, scene = {}) {
		if (graph.vertices.size === 0) return false;
		const roomy = innerWidth < 600 ? 0 : 600;
		const shape = JSON.stringify([roomy, [...graph.vertices.values()].map((vertex) => vertex.id + vertex.kind), [...graph.edges.keys()]]);
		const layout = this.#layout && shape === this.#shape ? this.#layout : layOut(graph, roomy);
		[this.#shape, this.#layout] = [shape, layout];

		const spots = [...layout.spots.values()].sort((a, b) => a.y - b.y || a.x - b.x);
		const ids = [...(scene.vertexActions ? spots.map((spot) => spot.id) : []), ...(scene.edgeActions ? graph.edges.keys() : [])];
		if (!ids.includes(this.#focused)) this.#focused = ids[0];
		/** @type {(item: Vertex | Edge, live: unknown) => import("./dom.js").Attributes} */
		const control = (item, live) => ({
			key: item.id,
			"data-id": item.id,
			"aria-label": describe(item),
			role: live ? "button" : "img",
			...(live ? { tabindex: item.id === this.#focused ? 0 : -1, "aria-pressed": item.id === this.#selected } : {}),
			onclick: live ? () => this.#select(item.id) : undefined,
		});

		const active = scene.active ?? [];
		const lit = new Set([...active.flatMap(edgesOf), ...active.flat().map(fold)]);
		const pointed = new Set(edgesOf(scene.pointed ?? []));
		const edges = [...graph.edges.values()].map((edge) => {
			const { d } = layout.lines.get(edge.id) ?? {};
			const classes = [edge.kind, edge.mark?.style, lit.has(edge.id) && "lit", pointed.has(edge.id) && "pointed"];
			const parts = [h("title", {}, describe(edge)), h("path.reach", { d }), h("path.wire", { d }), edge.kind === "peering" && h("path.gap", { d })];
			return h("g.edge", { ...control(edge, scene.edgeActions), class: classes.filter(Boolean).join(" ") }, parts);
		});
		const flows = active.flatMap((path) =>
			edgesOf(path).map((id, i) => {
				const edge = graph.edges.get(id);
				const d = layout.lines.get(id)?.d;
				if (!edge || (edge.mark && !edge.mark.passable)) return false;
				return [h("path.glow", { d }), h("path.flow", { d, class: edge.a.id === fold(path[i]) ? "" : "back" })];
			}),
		);
		const signs = [...graph.edges.values()].map((edge) => {
			const { x = 0, y = 0 } = layout.lines.get(edge.id) ?? {};
			return sign(edge.mark, x, y);
		});
		const boxes = spots.map(({ id, x, y, width, label }) => {
			const vertex = graph.vertex(id);
			const classes = [vertex.kind, vertex.mark?.style, lit.has(id) && "lit"].filter(Boolean).join(" ");
			const round = vertex.kind === "host" ? boxHeight / 2 : vertex.kind === "nrls" ? 0 : 7;
			return h(
				"g.vertex",
				{ ...control(vertex, scene.vertexActions), class: classes, transform: `translate(${x} ${y})` },
				h("title", {}, describe(vertex)),
				h("rect", { x: -width / 2, y: -boxHeight / 2, width, height: boxHeight, rx: round }),
				h("text.label", {}, label),
				sign(vertex.mark, width / 2 + 1, -boxHeight / 2 - 1),
			);
		});

		const { width, height, coreHeight } = layout;
		const drawing = h(
			"svg.map",
			{
				viewBox: `0 0 ${width} ${height}`,
				// Labels stay legible, and a map that is wider still is scrolled.
				style: `min-width: ${Math.round(width * 0.62)}px; max-width: ${Math.round(width * 1.25)}px`,
				role: "group",
				"aria-label": ids.length ? "Map. Arrow keys move, and Enter selects." : "Map",
				onkeydown: (/** @type {KeyboardEvent} */ event) => this.#key(event, ids),
			},
			coreHeight > 0 &&
				h("g.band", {}, h("rect", { x: 1, y: 1, width: width - 2, height: coreHeight, rx: 14 }), h("text.caption", { x: 14, y: 20 }, "CORE")),
			h("g", {}, edges),
			h("g.overlay", {}, flows, signs),
			h("g", {}, boxes),
		);
		return [
			this.#actions(graph, scene),
			h("div.scroll", {}, drawing),
			legend(
				graph,
				active.some((path) => path.length > 1),
			),
		];
	}

	/**
	 * @param {Graph} graph
	 * @param {Scene} scene
	 */
	#actions(graph, { hint, vertexActions, edgeActions }) {
		const [vertex, edge] = [graph.vertices.get(this.#selected), graph.edges.get(this.#selected)];
		const item = vertex ?? edge;
		if (!item) return !!hint && h("div.actions", {}, note(hint));
		return h(
			"div.actions.open",
			{ onkeydown: (/** @type {KeyboardEvent} */ event) => event.key !== "Escape" || this.#select("") },
			h("strong", {}, describe(item)),
			vertex ? vertexActions?.(vertex) : edge && edgeActions?.(edge),
			button("Close", () => this.#select(""), { class: "quiet" }),
		);
	}
}

/**
 * @param {Graph} graph
 * @param {boolean} active
 */
function legend(graph, active) {
	const items = [...graph.edges.values(), ...graph.vertices.values()];
	const marks = new Map(items.flatMap(({ mark }) => (mark ? [[mark.words, mark]] : [])));
	const key = (/** @type {string} */ kind, /** @type {string} */ words) => h("li", {}, h("span.swatch", { class: kind }), words);
	return h(
		"ul.legend",
		{ "aria-label": "Key" },
		active && key("lit", "route in use"),
		key("transit", "provider above, customer below"),
		items.some(({ kind }) => kind === "peering") && key("peering", "peering"),
		[...marks.values()].map((mark) => h("li", {}, h("span.symbol", { class: mark.style }, mark.sign), mark.words)),
	);
}
