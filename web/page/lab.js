// The page of a whole internet, real or simulated: break it, and watch a stream move.

import { Action } from "./api.js";
import { chart } from "./chart.js";
import { h } from "./dom.js";
import { Graph } from "./graph.js";
import { RouteMap } from "./map.js";
import { Peer } from "./peer.js";
import { addressOf, go, place } from "./place.js";
import { domainButtons, routesCard } from "./routes.js";
import { button, card, note, problem, select } from "./widgets.js";

/** @import {Internet} from "./types.js" */
/** @import {Mark} from "./graph.js" */

/** A map of more nodes takes the page's whole width. */
const fewNodes = 24;

/** @type {Record<string, Mark>} */
const marks = {
	cut: { style: "down", sign: "✕", words: "cut" },
	silent: { style: "down", sign: "~", words: "silently dropping" },
	blackhole: { style: "down", sign: "●", words: "forwards nothing" },
	stopped: { style: "doubt", sign: "!", words: "daemon not running" },
};

/** @param {Internet} internet */
function graphOf({ nodes, links }) {
	const graph = new Graph();
	for (const { name, kind, core, blackhole, does = marks.blackhole.words, stopped } of nodes) {
		graph.vertex(name, core ? "core" : kind).mark = blackhole ? { ...marks.blackhole, words: does } : stopped ? marks.stopped : undefined;
	}
	for (const { a, b, kind, fault = "" } of links) graph.edge(a, b, kind).mark ??= marks[fault];
	return graph;
}

/** The map outlives a change of stream, so the pickers keep the focus. @type {Internet | undefined} */
let lastSeen;

/** @type {import("./main.js").View} */
export function labView(client) {
	/** @type {import("./api.js").Polled<Internet>} */
	const internet = client.poll("internet", 500);
	const map = new RouteMap(client.changed);
	const action = new Action(client);
	/** @type {Peer | undefined} */
	let peer;
	/** @type {(action: string, nodes: string[], silent?: boolean) => () => unknown} */
	const fault = (name, nodes, silent) => () =>
		action.run(async () => internet.refresh(await client.call("POST", "faults", { action: name, nodes, silent })));

	/** @param {import("./graph.js").Vertex} vertex */
	const vertexActions = ({ name, kind, mark }) => [
		["core", "domain"].includes(kind) &&
			(mark?.sign === marks.blackhole.sign ? button("Heal", fault("heal", [name])) : button("Blackhole", fault("blackhole", [name]))),
		!!peer && domainButtons(peer, name),
		h("a", { href: addressOf({ node: name }) }, "Open its page"),
	];
	/** @param {import("./graph.js").Edge} edge */
	const edgeActions = ({ a, b, mark }) => [
		mark ? button("Heal", fault("heal", [a.name, b.name])) : button("Cut", fault("cut", [a.name, b.name])),
		!mark && button("Cut silently", fault("cut", [a.name, b.name], true)),
	];

	return () => {
		internet.value ??= lastSeen;
		lastSeen = internet.value;
		if (!internet.value) return problem(internet.error) || note("Loading the map…");
		const hosts = internet.value.nodes.filter(({ kind }) => kind === "host");
		const names = hosts.map(({ name }) => name);
		const from = hosts.find(({ name }) => name === place("from")) ?? hosts[0];
		const to = hosts.find(({ name }) => name === place("to")) ?? hosts.findLast((host) => host !== from);
		if (to?.full_name) peer ??= new Peer(client.node(from.name), to.full_name);
		const graph = graphOf(internet.value);
		peer?.markChoice(graph);
		const hint = "Click a link to cut it, or a domain to make it forward nothing.";
		const wide = internet.value.nodes.length > fewNodes ? "wide" : "";
		// Picking the other end's host swaps the two.
		const pickers = to && [
			select("Stream from", from.name, names, (name) => go({ from: name, to: name === to.name ? from.name : to.name })),
			select("to", to.name, names, (name) => go({ from: name === from.name ? to.name : from.name, to: name })),
			h("a", { href: addressOf({ node: from.name, name: to.full_name ?? "" }) }, `See it as ${from.name} does`),
		];
		return [
			h("div.picker", {}, pickers || note("Add two hosts to the topology, to watch a stream between them.")),
			problem(internet.error) || problem(action.error),
			card(
				"The internet",
				{ class: `atlas ${wide}`, tools: button("Heal everything", fault("heal", []), { class: "quiet" }) },
				map.view(graph, { ...(to && peer?.paths(from.name, to.name)), hint, vertexActions, edgeActions }),
			),
			!!peer && [routesCard(peer), chart(peer.stream)],
		];
	};
}
