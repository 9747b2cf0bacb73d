// The page of a relationship file: any network's up-graph, and the paper's plots.

import { Action, imageAddress } from "./api.js";
import { h } from "./dom.js";
import { Graph } from "./graph.js";
import { RouteMap } from "./map.js";
import { addressOf, go, place } from "./place.js";
import { button, card, chainText, code, count, field, form, note, problem, table } from "./widgets.js";

/** @import {Explanation, Networks, Plots} from "./types.js" */
/** @import {Polled} from "./api.js" */

/** Some networks have thousands of peerings. */
const maxPeerings = 12;

/**
 * @param {Explanation} network
 * @param {RouteMap} map
 */
function upGraphCards(network, map) {
	const { domain, segments, single_points_of_failure: weak } = network;
	const [global, peerings] = [segments.filter(({ peer }) => !peer), segments.filter(({ peer }) => peer)];
	const graph = new Graph();
	graph.addChains([...global, ...peerings.slice(0, maxPeerings)]);
	/** @type {import("./graph.js").Mark} */
	const single = { style: "doubt", sign: "!", words: "a single point of failure" };
	graph.markLinks(weak.links, single);
	graph.markVertices(weak.domains, single);
	const held = `It holds ${global.length} of its ${count(network.global_chains)} global chains, and ${count(peerings.length)} peering prefixes`;
	const drawn = peerings.length > maxPeerings ? `, of which ${maxPeerings} are drawn` : "";
	const safe = weak.links.length + weak.domains.length === 0 ? " No one link or domain can cut it off." : "";
	const cells = (/** @type {Explanation["segments"][0]} */ segment) => [code(segment.prefix), h("span.path", {}, chainText(segment))];
	return [
		card(
			`Up-graph of ${domain}`,
			{ class: "atlas wide" },
			problem(network.problem ?? network.only_counted) ||
				note(network.core ? "It is in the Core, so it has a prefix of its own." : `${held}${drawn}.${safe}`),
			map.view(graph, {
				active: [[domain]],
				hint: "Click a network for a link to its own up-graph.",
				vertexActions: ({ name }) => h("a", { href: addressOf({ network: name }) }, "Show its up-graph"),
			}),
		),
		card("Segments", { class: "short" }, table(["Prefix", "Chain"], segments, cells, "It holds no prefix.")),
	];
}

/**
 * @param {Polled<Plots>} plots
 * @param {() => unknown} start
 */
function plotsCard({ value }, start) {
	const picture = (/** @type {string} */ name) =>
		h("img", { src: imageAddress(`plots/${name}`), alt: `A plot of ${name.replace(".svg", "").replaceAll("-", " ")}`, width: 560, height: 360 });
	const offer = [
		problem(value?.error),
		note("These need a run of every domain. For today's Internet, that takes about half a minute, and 4 GB."),
		button("Run it, and draw them", start, { class: "primary" }),
	];
	const progress = [note(`${value?.step ?? "Starting"}…`), h("progress", { value: value?.done ?? 0, "aria-label": "Progress of this step" })];
	return card("The paper's plots", {}, value?.names ? h("div.plots", {}, value.names.map(picture)) : value?.state === "running" ? progress : offer);
}

/** @type {import("./main.js").View} */
export function atlasView(client) {
	const name = place("network");
	let search = name;
	const map = new RouteMap(client.changed);
	const action = new Action(client);
	/** @type {Polled<Explanation> | undefined} */
	const network = name ? client.poll(`networks/${encodeURIComponent(name)}`, Infinity) : undefined;
	/** @type {Polled<Networks>} */
	const found = client.poll(() => client.call("GET", `networks?${new URLSearchParams({ search })}`), Infinity);
	/** @type {Polled<Plots>} */
	const plots = client.poll("plots");
	const type = (/** @type {string} */ text) => {
		search = text;
		found.refresh();
	};
	const chip = (/** @type {Networks["networks"][0]} */ { name: other, core, providers, customers, peers }) => {
		const title = `${core ? "In the Core" : `${providers} providers`}, ${customers} customers, ${peers} peers`;
		return h("a.chip", { href: addressOf({ network: other }), title }, other);
	};
	return () => [
		form(
			"picker",
			() => go({ network: search.trim() }),
			field(`Search ${count(found.value?.domains ?? 0)} networks`, search, type, { type: "search", maxlength: 63, placeholder: "an AS number" }),
			h("button.primary", {}, "Show"),
			found.value?.total === 0 ? note("No network starts so. The file has only AS numbers.") : found.value?.networks.map(chip),
		),
		network?.value
			? upGraphCards(network.value, map)
			: card(
					"Up-graph",
					{},
					problem(network?.error) || note(name ? `Running TIPP above ${name}…` : "Type an AS number, or pick one of the largest above."),
				),
		problem(action.error),
		plotsCard(plots, () => action.run(async () => plots.refresh(await client.call("POST", "plots")))),
	];
}
