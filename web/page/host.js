// A host's page: the routes to a name, who uses which route, and the profiles.

import { chart } from "./chart.js";
import { h } from "./dom.js";
import { Services } from "./exposure.js";
import { edgesOf, failed, upGraph } from "./graph.js";
import { RouteMap } from "./map.js";
import { Peer } from "./peer.js";
import { addressOf, go, place } from "./place.js";
import { Profiles, ruleText } from "./profiles.js";
import { domainButtons, routesCard } from "./routes.js";
import { badge, button, card, chainText, code, field, form, note, pathText, problem, table, trustCard, verifiedMark } from "./widgets.js";

/** @import {Status} from "./types.js" */

/**
 * Joins both up-graphs at the Core.
 * @param {Status} status
 * @param {Peer} peer
 * @param {RouteMap} map
 */
function joinedMap(status, peer, map) {
	const [host, routes] = [status.name ?? "", peer.routes.value];
	const graph = upGraph(status, host);
	if (!routes) return map.view(graph);
	graph.addChains(routes.segments?.filter(({ transit }) => !transit) ?? [], routes.name);
	for (const { path, partial } of routes.routes.toSorted((a, b) => a.path.join().localeCompare(b.path.join()))) {
		for (let i = 1; i < path.length; i++) graph.edge(path[i - 1], path[i], "core");
		if (partial) graph.edge(path[path.length - 1], routes.name, "lan").mark = { style: "doubt", sign: "…", words: "the name publishes no chain" };
	}
	graph.markLinks(routes.down_links ?? [], failed);
	peer.markDoubts(graph);
	peer.markChoice(graph);
	peer.markSuspects(graph);
	return map.view(graph, {
		...peer.paths(host, routes.name),
		hint: "Click a domain to prefer or avoid it, or a link to send your packets across it.",
		vertexActions: ({ name, kind }) => kind !== "host" && domainButtons(peer, name),
		edgeActions: ({ id }) => {
			const route = routes.routes.find(
				({ path, state, forbidden }) => state === "up" && !forbidden && edgesOf([host, ...path, routes.name]).includes(id),
			);
			if (!route) return note("No route across it works and is allowed.");
			return button(`Use ${pathText(route.path)}`, () => peer.choose({ route: route.path, via: undefined }));
		},
	});
}

/** @param {Status} status */
function channelsCard({ channels }) {
	const cells = (/** @type {import("./types.js").Channel} */ { name, profile, rule, ours, paths, sealed, refused, problem: trouble }) => [
		h("a", { href: addressOf({ name }) }, name),
		profile ?? (rule ? `${ours ? "a program's" : "the peer's"} rule: ${ruleText(rule)}` : "none"),
		[ours ? "here" : "there", !!sealed && h("div", {}, h("span.tag", {}, "sealed"))],
		[paths.map((path) => h("div.path", {}, pathText(path))), problem(trouble), problem(refused && `The peer has refused ${refused.join(", ")}`)],
	];
	const empty = "No program is talking to a host that runs the agent. Connect to one by name, and it will show here.";
	return card("Peers", { class: "half" }, table(["Peer", "Profile", "Opened", "Route"], channels, cells, empty));
}

/** @param {Status} status */
export function addressesCard({ addresses }) {
	const cells = (/** @type {import("./types.js").Address} */ address) => [
		h("span.path", {}, chainText(address)),
		code(address.address),
		[address.expires ? badge("unknown", "withdrawn") : badge(address.state), h("small", {}, verifiedMark(address.verified, address.unverified))],
		address.cost,
	];
	const empty = 'None yet. They come from a provider, so check the neighbours in "nira status".';
	return card("Addresses", { class: "half" }, table(["Chain", "Address", "State", "Cost"], addresses, cells, empty));
}

/** @type {import("./main.js").View} */
export function hostView(client) {
	let name = place("name");
	const peer = name ? new Peer(client, name) : undefined;
	const map = new RouteMap(client.changed);
	/** @type {Profiles | undefined} */
	let profiles;
	/** @type {Services | undefined} */
	let services;
	return (status) => {
		if (status.policy) profiles ??= new Profiles(client, peer);
		if (status.policy) services ??= new Services(client);
		const known = [...new Set([...(status.channels ?? []), ...(status.choices ?? [])].map((other) => other.name))];
		const type = (/** @type {string} */ text) => {
			name = text;
		};
		const picker = form(
			"picker",
			() => go({ name: name.trim() }),
			field("Routes to", name, type, {
				list: "known",
				placeholder: "a name, such as alice",
				maxlength: 253,
				pattern: " *\\w[\\w.\\-]* *",
				title: "Letters, digits, hyphens and dots",
			}),
			h("button.primary", {}, "Show"),
			h(
				"datalist",
				{ id: "known" },
				known.map((other) => h("option", {}, other)),
			),
			known.slice(0, 6).map((other) => h("a.chip", { href: addressOf({ name: other }) }, other)),
		);
		const border = status.neighbours.find(({ state }) => state === "down");
		return [
			picker,
			problem(border && `This host has no session with its border: ${border.reason ?? "the link is down"}`),
			card(
				"Map",
				{ class: "atlas" },
				peer ? joinedMap(status, peer, map) : map.view(upGraph(status, status.name)),
				status.addresses.length === 0 && note("This host has no address yet. Its up-graph will show once a border answers."),
			),
			peer
				? routesCard(peer)
				: card("Routes", { class: "routes" }, note("The map has this host's providers. Type a name above, to see each route to it.")),
			!!peer && chart(peer.stream),
			channelsCard(status),
			addressesCard(status),
			trustCard(status),
			services?.view(),
			profiles?.view(status),
		];
	};
}
