// One name as one host sees it: its routes, the user's choice, and a stream to it.

import { Action } from "./api.js";
import { failures } from "./chart.js";
import { edgeID, edgesOf, fold } from "./graph.js";
import { Stream } from "./stream.js";

/** @import {Choice, Ping, Route, Routes} from "./types.js" */
/** @import {Graph} from "./graph.js" */

/** @param {string[] | undefined} path */
export function keyOf(path = []) {
	return fold(path.join(" "));
}

export class Peer {
	/** The route that the user points at. @type {Route | undefined} */
	pointed;

	/**
	 * @param {import("./api.js").Client} client
	 * @param {string} name
	 */
	constructor(client, name) {
		this.client = client;
		this.name = name;
		this.action = new Action(client);
		/** @type {import("./api.js").Polled<Routes>} */
		this.routes = client.poll(`routes/${encodeURIComponent(name)}`);
		const target = () => (this.routes.value && !this.routes.value.problem && !this.routes.error ? name : undefined);
		this.stream = new Stream(client, target, (line) => this.#moved(line));
	}

	/** Shows a change at once, since probing every route again takes a while. @param {Ping} line */
	#moved({ path, dst, cause = "", reason }) {
		const known = this.routes.value;
		for (const route of known && !known.redundant ? known.routes : []) {
			if (route.active && failures.includes(cause) && cause !== "data") Object.assign(route, { state: "down", rtt_ms: null, reason });
			route.active = keyOf(route.path) === keyOf(path) && (!route.partial || route.dst === dst);
		}
		this.routes.refresh();
	}

	/** Changes a part of the choice, and keeps the rest. @param {Choice} change */
	choose(change) {
		const { route, via, avoid, gamma, verified, redundant, sealed } = this.routes.value ?? {};
		const choice = { route, via, avoid, gamma, verified, redundant, sealed, ...change };
		return this.action.run(async () => this.routes.refresh(await this.client.call("PUT", `choices/${encodeURIComponent(this.name)}`, choice)));
	}

	/**
	 * @param {"via" | "avoid"} list
	 * @param {string} domain
	 */
	has(list, domain) {
		return !!this.routes.value?.[list]?.map(fold).includes(fold(domain));
	}

	/**
	 * Puts a domain on a list, or takes it off, and drops what would contradict that.
	 * @param {"via" | "avoid"} list
	 * @param {string} domain
	 */
	toggle(list, domain) {
		const { route, via = [], avoid = [] } = this.routes.value ?? {};
		const others = (/** @type {string[]} */ names) => names.filter((name) => fold(name) !== fold(domain));
		const change = { route, via: others(via), avoid: others(avoid) };
		if (!this.has(list, domain)) {
			change[list].push(domain);
			if (route && route.length > others(route).length === (list === "avoid")) change.route = undefined;
		}
		return this.choose(change);
	}

	/**
	 * What a map lights.
	 * @param {string} from this host, as the map calls it
	 * @param {string} to
	 */
	paths(from, to) {
		const whole = (/** @type {Route} */ route) => [from, ...route.path, to];
		const active = this.routes.value?.routes.filter((route) => route.active && route.state !== "down") ?? [];
		return { active: active.map(whole), pointed: this.pointed && whole(this.pointed) };
	}

	/** @param {Graph} graph */
	markChoice(graph) {
		graph.markVertices(this.routes.value?.avoid, { style: "down", sign: "−", words: "avoided" });
		graph.markVertices(this.routes.value?.via, { style: "liked", sign: "★", words: "preferred" });
	}

	/** Marks the domains and links that this host suspects, where they have no other mark. @param {Graph} graph */
	markSuspects(graph) {
		for (const { domain, link } of this.routes.value?.suspects ?? []) {
			const part = link ? graph.edges.get(edgeID(link.from, link.to)) : graph.vertices.get(fold(domain ?? ""));
			if (part) part.mark ??= { style: "doubt", sign: "!", words: "suspected", passable: true };
		}
	}

	/** Marks the links that only silent routes cross, where no failed link explains the silence. @param {Graph} graph */
	markDoubts(graph) {
		const { routes = [], down_links = [] } = this.routes.value ?? {};
		const down = down_links.map(({ from, to }) => edgeID(from, to));
		const working = new Set(routes.filter(({ state }) => state === "up").flatMap(({ path }) => edgesOf(path)));
		for (const links of routes.filter(({ state }) => state === "down").map(({ path }) => edgesOf(path))) {
			for (const id of links.some((link) => down.includes(link)) ? [] : links) {
				const edge = graph.edges.get(id);
				if (edge && !working.has(id)) edge.mark ??= { style: "doubt", sign: "?", words: "no route across it answers" };
			}
		}
	}
}
