// A name server's page: its zones, and a search of their names, segments and leases.

import { h } from "./dom.js";
import { addressOf, place } from "./place.js";
import { badge, card, chainText, code, count, field, note, problem, table } from "./widgets.js";

/** @import {NameRecord, Names, Zone} from "./types.js" */

/** A search looks at every name, so only a small zone is searched again by itself. */
const smallZone = 20000;

/** @param {string | undefined} ends */
function lease(ends) {
	if (!ends) return "none";
	const seconds = Math.max(0, Math.round((Date.parse(ends) - Date.now()) / 1000));
	return `${seconds < 120 ? `${seconds} s` : seconds < 7200 ? `${Math.floor(seconds / 60)} min` : `${Math.floor(seconds / 3600)} h`} left`;
}

/** @param {NameRecord} record */
function recordRow({ type, ttl, data, lease_ends, segment }) {
	const content = segment
		? [h("span.path", {}, chainText(segment)), " · ", code(segment.address), ` · priority ${segment.priority} `, !!segment.down && badge("down")]
		: code(data);
	return [h("td", {}, segment ? "segment" : type), h("td.data", { title: data }, content), h("td", {}, ttl), h("td", {}, lease(lease_ends))];
}

/** @param {Names} found */
function namesTable({ names, total }) {
	const headings = ["Name", "Type", "Data", "TTL", "Lease"].map((heading) => h("th", { scope: "col" }, heading));
	const groups = names.map(({ name, records, more }) => {
		const owner = h("th", { scope: "rowgroup", rowspan: records.length }, name, !!more && h("small", {}, `and ${more} more records`));
		const rows = records.map((record, i) => h("tr", {}, i === 0 && owner, recordRow(record)));
		return h("tbody", { key: name }, rows);
	});
	return [
		note(
			total > names.length ? `The first ${names.length} of ${count(total)} names. Search to see others.` : `${total} name${total === 1 ? "" : "s"}.`,
		),
		h("div.scroll", {}, h("table.names", {}, h("thead", {}, h("tr", {}, headings)), groups)),
	];
}

/** @type {import("./main.js").View} */
export function namesView(client) {
	let [search, timer] = ["", 0];
	/** @type {import("./api.js").Polled<Names> | undefined} */
	let found;
	const type = (/** @type {string} */ text) => {
		search = text;
		clearTimeout(timer);
		timer = setTimeout(() => found?.refresh(), 200);
	};
	return ({ zones = [] }) => {
		const zone = zones.find(({ name }) => name === place("zone")) ?? zones[0];
		if (!zone) return card("Zones", {}, note("This server has no zone. Add one to its configuration, and reload it."));
		const ask = () => client.call("GET", `names?${new URLSearchParams({ zone: zone.name, search: search.trim() })}`);
		found ??= client.poll(ask, zone.names < smallZone ? 2000 : Infinity);
		const cells = (/** @type {Zone} */ { name, secondary, serial, names, problem: trouble }) => [
			h("a", { href: addressOf({ zone: name }), "aria-current": name === zone.name }, name),
			secondary ? "secondary" : "primary",
			serial,
			count(names),
			problem(trouble) || badge("up", "serving"),
		];
		const none = note(search ? "No name matches. Try a part of a name, a domain, or a whole address." : "The zone has not been loaded yet.");
		return [
			card("Zones", {}, table(["Zone", "Role", "Serial", "Names", "State"], zones, cells, "")),
			card(
				`Names in ${zone.name}`,
				{},
				h("div.picker", {}, field("Search", search, type, { type: "search", maxlength: 255, placeholder: "a name, a domain or an address" })),
				problem(found.error),
				found.value ? (found.value.total ? namesTable(found.value) : none) : !found.error && note("Searching…"),
			),
		];
	};
}
