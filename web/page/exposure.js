// Who may reach a host's services, and what a border drops for the hosts below it.

import { Action } from "./api.js";
import { h } from "./dom.js";
import { badge, card, chainText, code, count, field, form, note, pathText, problem, sentence, table } from "./widgets.js";

/**
 * @typedef {{port: string, from?: string[], through?: string[], gamma?: number, block?: boolean, prefixes?: string[], configured?: boolean}} Exposed
 * @typedef {import("./types.js").Chain & {borders: {domain: string, outcome: string}[]}} Announced
 * @typedef {{closed: boolean, rules: Exposed[], chains: Announced[], warnings?: string[]}} Exposure
 * @typedef {{path: string[], passes: boolean, dropped_by?: string}} Fate
 * @typedef {{source: string, port: string, passes: boolean, reason: string, routes: Fate[]}} Fates
 */

/** @param {Exposed} rule */
function ruleCells({ port, from, through, gamma, block, prefixes, configured }) {
	return [
		[code(port), !!configured && h("small", {}, "in the configuration")],
		[block ? badge("down", "nobody") : (from?.join(", ") ?? "anyone"), !!prefixes && h("small", {}, prefixes.join(", "))],
		[through ? `within ${through.join(", ")}` : "any", gamma !== undefined && h("small", {}, `γ = ${gamma}`)],
	];
}

/** @param {Announced} chain */
function chainCells(chain) {
	const borders = chain.borders.map(({ domain, outcome }) => [
		outcome === "enforced" ? badge("up", domain) : badge("unknown", `${domain}, ${outcome}`),
		" ",
	]);
	return [h("span.path", {}, chainText(chain)), borders.length > 0 ? borders : "no border yet"];
}

export class Services {
	#asked = { source: "", port: "" };
	/** @type {Fates | undefined} */
	#fates;

	/** @param {import("./api.js").Client} client */
	constructor(client) {
		this.client = client;
		this.action = new Action(client);
		/** @type {import("./api.js").Polled<Exposure>} */
		this.exposure = client.poll("exposure", 2000);
	}

	#explain() {
		return this.action.run(async () => {
			this.#fates = undefined;
			const { source, port } = this.#asked;
			this.#fates = await this.client.call("GET", `exposure/explain?${new URLSearchParams({ source: source.trim(), port: port.trim() })}`);
		});
	}

	#explanation() {
		const input = (/** @type {string} */ label, /** @type {"source" | "port"} */ key, /** @type {string} */ placeholder) => {
			const type = (/** @type {string} */ text) => {
				this.#asked[key] = text;
			};
			return field(label, this.#asked[key], type, { placeholder, required: true, maxlength: 253 });
		};
		const fate = (/** @type {Fate} */ { path, passes, dropped_by }) => [
			h("span.path", {}, pathText(path)),
			passes ? badge("up", "passes") : badge("down", `dropped by ${dropped_by}`),
		];
		const fates = this.#fates;
		return [
			form("picker", () => this.#explain(), input("From", "source", "N1"), input("To port", "port", "tcp/22"), h("button", {}, "Would it pass?")),
			problem(this.action.error),
			fates && [
				note(sentence(`A packet from ${fates.source} to ${fates.port} ${fates.passes ? "passes" : "is refused"}: ${fates.reason}`)),
				fates.routes.length > 0 && table(["Route", "Result"], fates.routes, fate, ""),
			],
		];
	}

	view() {
		const { value, error } = this.exposure;
		if (!value) return card("Services", { class: "services" }, problem(error) || note("Loading the rules…"));
		if (!value.closed && value.rules.length === 0) {
			const how = code("nira expose tcp/22 --from DOMAIN");
			return card("Services", { class: "services" }, note("Every port is open to all. To have your providers drop the rest, run ", how, "."));
		}
		return card(
			"Services",
			{ class: "services" },
			value.warnings?.map(problem),
			table(["Port", "From", "Routes"], value.rules, ruleCells, "No service is exposed."),
			note(`Ports with no rule are ${value.closed ? "closed" : "open to all"}.`),
			value.chains.length > 0 && table(["Announced on", "Enforced by"], value.chains, chainCells, ""),
			this.#explanation(),
		);
	}
}

/**
 * Shows nothing on a border that has none.
 * @param {import("./types.js").Status} status
 */
export function announcementsCard({ announcements = [] }) {
	const cells = (/** @type {typeof announcements[number]} */ { destination, from, closed, entries, outcome }) => [
		code(destination),
		from,
		closed ? "closed" : "open",
		[count(entries), " ", outcome !== "enforced" && badge("unknown", outcome)],
	];
	const headings = ["Destination", "From", "Other ports", "Entries"];
	return announcements.length > 0 && card("Announcements", { class: "services" }, table(headings, announcements, cells, ""));
}
