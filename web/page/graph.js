// The domains and links that a map shows.

/**
 * @typedef {object} Vertex
 * @property {string} id its name, folded
 * @property {string} name
 * @property {string} kind core, domain, host or nrls
 * @property {Mark} [mark]
 *
 * @typedef {object} Edge
 * @property {string} id
 * @property {Vertex} a the upper end, of a transit link or a LAN
 * @property {Vertex} b
 * @property {string} kind transit, peering, core or lan
 * @property {Mark} [mark]
 *
 * @typedef {{style: "down" | "doubt" | "liked", sign: string, words: string, passable?: boolean}} Mark traffic is drawn only across a passable one
 */

/** @param {string} name */
export function fold(name) {
	return name.toLowerCase();
}

/**
 * @param {string} a
 * @param {string} b
 */
export function edgeID(a, b) {
	return [fold(a), fold(b)].sort().join(" ");
}

/** The IDs of the links along a path. @param {string[]} path */
export function edgesOf(path) {
	return path.slice(1).map((name, i) => edgeID(path[i], name));
}

/** @type {Mark} */
export const failed = { style: "down", sign: "✕", words: "down" };

export class Graph {
	/** @type {Map<string, Vertex>} */
	vertices = new Map();
	/** @type {Map<string, Edge>} */
	edges = new Map();

	/**
	 * Finds or adds a vertex. What one chain says of its kind holds for all.
	 * @param {string} name
	 * @param {string} [kind]
	 */
	vertex(name, kind) {
		const vertex = this.vertices.get(fold(name)) ?? { id: fold(name), name, kind: "domain" };
		vertex.kind = kind ?? vertex.kind;
		this.vertices.set(vertex.id, vertex);
		return vertex;
	}

	/**
	 * @param {string} a
	 * @param {string} b
	 * @param {string} kind
	 */
	edge(a, b, kind) {
		const id = edgeID(a, b);
		const edge = this.edges.get(id) ?? { id, a: this.vertex(a), b: this.vertex(b), kind };
		this.edges.set(id, edge);
		return edge;
	}

	/**
	 * Adds an up-graph, with a host below it if one is named.
	 * @param {import("./types.js").Chain[]} chains
	 * @param {string} [host]
	 */
	addChains(chains, host) {
		if (host) this.vertex(host, "host");
		for (const { path = [], peer } of chains) {
			if (path.length === 0) continue;
			if (host) this.edge(path[path.length - 1], host, "lan");
			for (let i = path.length - 1; i > 0; i--) this.edge(path[i - 1], path[i], "transit");
			if (peer) this.edge(path[0], peer, "peering");
			else this.vertex(path[0], "core");
		}
	}

	/**
	 * @param {import("./types.js").Link[]} links
	 * @param {Mark} mark
	 */
	markLinks(links, mark) {
		for (const { from, to } of links) {
			const edge = this.edges.get(edgeID(from, to));
			if (edge) edge.mark = mark;
		}
	}

	/**
	 * Leaves a vertex that has a mark as it is.
	 * @param {string[] | undefined} names
	 * @param {Mark} mark
	 */
	markVertices(names, mark) {
		for (const name of names ?? []) {
			const vertex = this.vertices.get(fold(name));
			if (vertex) vertex.mark ??= mark;
		}
	}
}

/**
 * A node's own up-graph.
 * @param {import("./types.js").Status} status
 * @param {string} [host]
 */
export function upGraph(status, host) {
	const graph = new Graph();
	graph.addChains(status.addresses, host);
	const down = status.up_graph.filter((link) => link.state === "down");
	graph.markLinks(down, failed);
	return graph;
}
