// A border's page: its neighbours, allocations and tables, and how it would forward a pair.

import { Action } from "./api.js";
import { h } from "./dom.js";
import { announcementsCard } from "./exposure.js";
import { fold, upGraph } from "./graph.js";
import { Interior } from "./interior.js";
import { RouteMap } from "./map.js";
import { badge, card, chainText, code, field, form, note, problem, table, trustCard, verifiedMark } from "./widgets.js";

/** @import {Entry, Lookup, Neighbour, Status} from "./types.js" */

const tables = /** @type {const} */ ([
	["downhill", "Downhill", "By destination", "Empty until this domain holds a prefix."],
	["uphill", "Uphill", "By source", "Empty until this domain holds a prefix."],
	["bridge", "Bridge", "By destination", "Empty, since this domain has no peering."],
	["routing", "Routing, from BGP", "By destination", "Empty, since no neighbour has announced a prefix."],
]);

/** @param {Lookup} lookup */
function steps(lookup) {
	const step = (/** @type {Lookup["steps"][0]} */ { table: name, address, entry, text }) =>
		h(
			"li",
			{},
			h("div", {}, "Look up ", code(address), " in the ", h("strong", {}, name), " table."),
			h("div", {}, entry ? ["It matches ", code(entry.prefix), ` → ${entry.next_hop}`] : "Nothing matches."),
			h("small", {}, text),
		);
	return [h("ol.steps", {}, lookup.steps.map(step)), h("p.result", {}, h("strong", {}, lookup.result), h("small", {}, lookup.ingress))];
}

/** An address inside each prefix of some tables, for the box to offer. @param {Entry[]} entries */
function examples(entries) {
	const inside = entries.slice(0, 50).map(({ prefix }) => prefix.replace(/::\/\d+$/, "::1").replace(/\/\d+$/, ""));
	return [...new Set(inside)].map((address) => h("option", {}, address));
}

/** @type {import("./main.js").View} */
export function borderView(client) {
	const map = new RouteMap(client.changed);
	const action = new Action(client);
	const texts = { src: "", dst: "", filter: "" };
	/** @type {Lookup | undefined} */
	let lookup;
	/** @type {Interior | undefined} */
	let interior;
	const explain = () =>
		action.run(async () => {
			lookup = undefined;
			lookup = await client.call("GET", `lookup?${new URLSearchParams({ src: texts.src.trim(), dst: texts.dst.trim() })}`);
		});
	/** @type {(label: string, key: keyof typeof texts, attributes: import("./dom.js").Attributes) => import("./dom.js").Part} */
	const input = (label, key, attributes) => {
		const edit = (/** @type {string} */ text) => {
			texts[key] = text;
			client.changed();
		};
		return field(label, texts[key], edit, { name: key, ...attributes });
	};
	/** @type {<T extends object>(rows: T[] | undefined) => T[]} */
	const filtered = (rows = []) => rows.filter((row) => fold(Object.values(row).join(" ")).includes(fold(texts.filter.trim())));
	const empty = (/** @type {string} */ why) => (texts.filter ? "Nothing matches the filter." : why);

	/** @param {Status} status */
	const lookupCard = (status) =>
		card(
			"Explain a lookup",
			{ class: "half lookup" },
			form(
				"picker",
				explain,
				input("Source", "src", { list: "inside", required: true }),
				input("Destination", "dst", { list: "inside", required: true }),
				h("button.primary", {}, "Explain"),
				h("datalist", { id: "inside" }, examples(Object.values(status.tables ?? {}).flat())),
			),
			problem(action.error),
			h("div", { "aria-live": "polite" }, lookup ? steps(lookup) : note("Give two IPv6 addresses, to see each table that this border searches.")),
		);

	const neighbour = (/** @type {Neighbour} */ n) => [
		h("strong", {}, n.name),
		n.relationship,
		n.router ? `on router ${n.router}` : n.interface,
		[badge(n.state), h("small", {}, n.reason)],
	];
	const held = (/** @type {import("./types.js").Address} */ a) => [
		code(a.prefix),
		h("span.path", {}, chainText(a)),
		[
			a.expires ? badge("unknown", `until ${new Date(a.expires).toLocaleString("en-GB")}`) : badge(a.state),
			h("small", {}, verifiedMark(a.verified, a.unverified)),
		],
	];
	const given = (/** @type {Neighbour} */ n) => [h("strong", {}, n.name), n.slot, n.prefixes?.map((prefix) => h("div", {}, code(prefix)))];

	return (status) => {
		const graph = upGraph(status);
		if (status.interior) interior ??= new Interior(client);
		const customers = status.neighbours.filter(({ relationship }) => relationship === "customer");
		const hosts = status.hosts?.map(({ name, block }) => `${name} (block ${block})`).join(", ");
		const tableCard = (/** @type {(typeof tables)[number]} */ [name, title, by, why]) => {
			const found = lookup?.steps.find((step) => step.table === name)?.entry?.prefix;
			const cells = (/** @type {Entry} */ e) => [
				e.prefix === found ? h("mark", {}, "▶ ", code(e.prefix)) : code(e.prefix),
				[e.next_hop, " ", !!e.down && badge("down")],
			];
			const entries = status.tables?.[name];
			// A domain has BGP's table or the bridge table, as it is in the Core or not.
			const inCore = !!status.tables?.uphill.some(({ action }) => action === "routing");
			return (
				name !== (inCore ? "bridge" : "routing") && card(title, { class: "third" }, table([by, "Next hop"], filtered(entries), cells, empty(why)))
			);
		};
		return [
			card("Up-graph", { class: "half" }, map.view(graph) || note("This domain holds no prefix yet. Check its providers, below.")),
			lookupCard(status),
			interior?.view(),
			h("div.picker", {}, input("Filter the lists below", "filter", { type: "search", placeholder: "a name or a prefix" })),
			card(
				"Neighbours",
				{ class: "third" },
				table(
					["Name", "Is our", "Interface", "State"],
					filtered(status.neighbours),
					neighbour,
					empty("None. Add them to the border's configuration."),
				),
				!!hosts && note(`Hosts: ${hosts}.`),
			),
			card("Prefixes held", { class: "third" }, table(["Prefix", "Chain", "State"], filtered(status.addresses), held, empty("None yet."))),
			card(
				"Allocations",
				{ class: "third" },
				table(["Customer", "Slot", "Prefixes"], filtered(customers), given, empty("This domain has no customer.")),
			),
			trustCard(status),
			announcementsCard(status),
			tables.map(tableCard),
		];
	};
}
