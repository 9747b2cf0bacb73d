// The parts that every view is made of.

import { h, typed } from "./dom.js";

/** @import {Content} from "./dom.js" */
/** @import {State} from "./types.js" */

/** A longer table is cut, since a border may have thousands of customers. */
const maxRows = 200;

/**
 * @param {string} title
 * @param {{class?: string, tools?: Content}} options
 * @param {Content[]} content
 */
export function card(title, options, ...content) {
	return h("section.card", { key: title, class: options.class, "aria-label": title }, h("header", {}, h("h2", {}, title), options.tools), content);
}

/** @param {Content[]} content */
export function note(...content) {
	return h("p.note", {}, content);
}

/** @param {{message: string} | string | undefined} what */
export function problem(what) {
	const text = typeof what === "string" ? what : what?.message;
	return !!text && h("p.problem", { role: "alert" }, h("span", { "aria-hidden": true }, "⚠"), h("span", {}, sentence(text)));
}

/** @param {string} text */
export function sentence(text) {
	// A name keeps its spelling.
	const start = /^[a-z]+ /.test(text) && !text.startsWith("nira ") ? text[0].toUpperCase() + text.slice(1) : text;
	return start.endsWith(".") ? start : `${start}.`;
}

/**
 * @param {string} label
 * @param {() => unknown} onclick
 * @param {import("./dom.js").Attributes} [attributes]
 */
export function button(label, onclick, attributes) {
	return h("button", { type: "button", onclick, ...attributes }, label);
}

/**
 * @param {string} label
 * @param {string} value
 * @param {(value: string) => void} changed
 * @param {import("./dom.js").Attributes} [attributes]
 */
export function field(label, value, changed, attributes) {
	const oninput = (/** @type {Event} */ event) => changed(typed(event));
	const plain = { spellcheck: "false", autocomplete: "off", autocapitalize: "off" };
	return h("label.field", {}, h("span", {}, label), h("input", { value, oninput, ...plain, ...attributes }));
}

/**
 * @param {string} label
 * @param {string} value
 * @param {string[]} options
 * @param {(value: string) => void} changed
 */
export function select(label, value, options, changed) {
	const onchange = (/** @type {Event} */ event) => changed(typed(event));
	const listed = options.map((option) => h("option", {}, option));
	return h("label.field", {}, h("span", {}, label), h("select", { value, onchange }, listed));
}

/**
 * @param {string} kind its class
 * @param {() => unknown} submitted
 * @param {Content[]} content
 */
export function form(kind, submitted, ...content) {
	const onsubmit = (/** @type {Event} */ event) => {
		event.preventDefault();
		submitted();
	};
	return h("form", { class: kind, onsubmit }, content);
}

/**
 * @template T
 * @param {string[]} headings
 * @param {T[] | undefined} rows
 * @param {(row: T) => Content[]} cells
 * @param {string} empty what to say if there are none
 */
export function table(headings, rows, cells, empty) {
	if (!rows?.length) return note(empty);
	const head = headings.map((heading) => h("th", { scope: "col" }, heading));
	const row = (/** @type {T} */ item) => cells(item).map((cell) => h("td", {}, cell));
	const body = rows.slice(0, maxRows).map((item) => h("tr", {}, row(item)));
	return h(
		"div.scroll",
		{},
		h("table", {}, h("thead", {}, h("tr", {}, head)), h("tbody", {}, body)),
		rows.length > maxRows && note(`These are the first ${maxRows} of ${count(rows.length)}.`),
	);
}

/**
 * A shape and a word, besides the colour.
 * @param {State} state
 * @param {string} [word]
 */
export function badge(state, word = state) {
	return h("span.badge", { class: state }, h("span", { "aria-hidden": true }, { up: "●", down: "✕", unknown: "?" }[state]), word);
}

/** @param {Content} text */
export function code(text) {
	return h("code", {}, text);
}

/** @param {string[]} path */
export function pathText(path) {
	return path.join(" › ");
}

/** From the top down. @param {import("./types.js").Chain} chain */
export function chainText({ path = [], peer }) {
	return (peer ? `${peer} ═ ` : "") + pathText(path);
}

/** @param {number} ms */
export function milliseconds(ms) {
	return `${ms.toFixed(ms < 1 ? 2 : ms < 10 ? 1 : 0)} ms`;
}

/** @param {number} number */
export function count(number) {
	return number.toLocaleString("en");
}

/**
 * @param {boolean} verified
 * @param {string} [whyNot]
 */
export function verifiedMark(verified, whyNot = "Not every domain on it is known to have signed its part") {
	const title = verified ? "Each domain on it has signed its part" : whyNot;
	return h("span.verified", { title }, verified ? "✓ verified" : "? unverified");
}

/**
 * Shows nothing on a node that has believed all that it was told.
 * @param {import("./types.js").Status} status
 */
export function trustCard({ trust }) {
	const { warnings = [], rejected = [] } = trust ?? {};
	const cells = (/** @type {typeof rejected[number]} */ r) => [h("strong", {}, r.from), r.reason, r.count, h("small", {}, r.last)];
	return (
		warnings.length + rejected.length > 0 &&
		card(
			"Trust",
			{ class: "trust" },
			warnings.map(problem),
			rejected.length > 0 && table(["Rejected from", "Reason", "Count", "The last"], rejected, cells, ""),
		)
	);
}
