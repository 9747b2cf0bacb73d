// The list of a name's routes, and the buttons that choose among them.

import { focusSoon, h } from "./dom.js";
import { fold } from "./graph.js";
import { keyOf } from "./peer.js";
import { badge, button, card, milliseconds, note, pathText, problem, sentence, verifiedMark } from "./widgets.js";

/** @import {Peer} from "./peer.js" */
/** @import {Route, Suspect} from "./types.js" */

/** The least suspicion that the agent acts on. */
const suspect = 0.1;

const percent = (/** @type {number} */ share) => `${Math.round(100 * share)}%`;

/** @param {Suspect[]} suspects */
function suspectsNote(suspects) {
	const names = suspects.slice(0, 6).map(({ domain, link, suspicion }) => `${domain ?? `the link ${link?.from}–${link?.to}`} ${percent(suspicion)}`);
	return names.length > 0 && note(`This host suspects ${names.join(", ")}.`);
}

/**
 * @param {Route} route
 * @param {string} inUse what to call an active one
 * @param {boolean} [chosen]
 */
export function routeSummary(route, inUse, chosen) {
	const figure = (/** @type {string} */ name, /** @type {string | number} */ value) => h("span", {}, `${name} `, h("b", {}, value));
	const why = route.forbidden ?? route.reason;
	return [
		h("span.path", {}, pathText(route.partial ? [...route.path, "?"] : route.path)),
		route.forbidden
			? badge("down", "forbidden")
			: route.active && route.state !== "down"
				? h("span.badge.active", {}, `▶ ${inUse}`)
				: route.state === "up" && route.suspicion >= suspect
					? badge("unknown", "suspect")
					: badge(route.state),
		h(
			"span.figures",
			{},
			figure("latency", route.rtt_ms === null ? "–" : milliseconds(route.rtt_ms)),
			figure("loss", route.state === "up" ? percent(route.loss) : "–"),
			route.suspicion > 0.005 && figure("suspicion", percent(route.suspicion)),
			figure("cost", route.cost),
			figure("risk", route.risk),
			verifiedMark(route.verified, route.unverified),
			route.partial && figure("to", route.dst),
			chosen && h("b", {}, "★ your choice"),
			route.tags?.map((tag) => h("span.tag", {}, tag)),
		),
		!!why && h("small", {}, sentence(why)),
		!!route.unverified && h("small", {}, `Unverified: ${route.unverified}.`),
	];
}

/** @param {Peer} peer */
function choiceChips(peer) {
	const { route, via = [], avoid = [], gamma, verified, redundant, sealed } = peer.routes.value ?? {};
	/** @type {(text: string, undo: () => unknown) => import("./dom.js").Part} */
	const chip = (text, undo) => {
		const clicked = () => {
			focusSoon(".routes header button"); // since this one is about to go
			undo();
		};
		return button(`${text} ✕`, clicked, { class: "chip", "aria-label": `Undo: ${text}` });
	};
	const chips = [
		route ? [chip(`route ${pathText(route)}`, () => peer.choose({ route: undefined }))] : [],
		via.map((domain) => chip(`prefer ${domain}`, () => peer.toggle("via", domain))),
		avoid.map((domain) => chip(`avoid ${domain}`, () => peer.toggle("avoid", domain))),
		gamma === undefined ? [] : [chip(`gamma ${gamma}`, () => peer.choose({ gamma: undefined }))],
		verified ? [chip("verified only", () => peer.choose({ verified: false }))] : [],
		redundant ? [chip("redundant", () => peer.choose({ redundant: false }))] : [],
		sealed ? [chip("sealed", () => peer.choose({ sealed: false }))] : [],
	].flat();
	return h("div.chips", {}, chips.length ? chips : note("The agent is choosing. Click a route to use it."));
}

/** @param {Peer} peer */
export function routesCard(peer) {
	const { value, error } = peer.routes;
	if (!value) return card("Routes", { class: "routes" }, problem(error) || note(`Probing each route to ${peer.name}…`));
	const point = (/** @type {Route | undefined} */ route) => () => {
		peer.pointed = route;
		peer.client.changed();
	};
	// The agent's own order changes with each choice, and rows would move under the pointer.
	// A name with no chain has a route for each address, and only our half of it can be chosen.
	const distinct = [...Map.groupBy(value.routes, ({ path }) => keyOf(path)).values()].map((same) => same.find(({ active }) => active) ?? same[0]);
	const steady = distinct.toSorted((a, b) => a.path.length - b.path.length || keyOf(a.path).localeCompare(keyOf(b.path)));
	const items = steady.map((route) => {
		const attributes = {
			type: "button",
			class: route.active ? "active" : "",
			"data-path": route.path.join(" "),
			"aria-pressed": [keyOf(value.route), keyOf(value.route?.toReversed())].includes(keyOf(route.path)),
			"aria-disabled": !!route.forbidden,
			title: `${route.src} → ${route.dst}`,
			onclick: () => route.forbidden || peer.choose({ route: route.path, via: undefined }),
			onpointerenter: point(route),
			onkeyup: point(route),
			onpointerleave: point(undefined),
			onblur: point(undefined),
		};
		return h(
			"li",
			{ key: keyOf(route.path), class: route.active ? "pinned" : "" },
			h("button.route", attributes, routeSummary(route, "in use", attributes["aria-pressed"])),
		);
	});
	const automatic = () =>
		peer.choose({ route: undefined, via: undefined, avoid: undefined, gamma: undefined, verified: false, redundant: false, sealed: false });
	return card(
		`Routes to ${value.name}`,
		{ class: "routes", tools: button("Automatic", automatic, { class: "quiet" }) },
		choiceChips(peer),
		h("ul.list", {}, items),
		problem(peer.action.error) || problem(error) || problem(value.problem),
		!!value.why && note(`Why this one: ${value.why}.`),
		suspectsNote(value.suspects ?? []),
		!!value.key_trust && note(`Its key is ${value.key_trust === "dnssec" ? "" : "remembered, and not "}validated by DNSSEC.`),
	);
}

/**
 * @param {Peer} peer
 * @param {string} domain
 */
export function domainButtons(peer, domain) {
	const crossed = peer.routes.value?.routes.some(({ path }) => path.map(fold).includes(fold(domain)));
	return [
		!!crossed && button("Prefer", () => peer.toggle("via", domain), { "aria-pressed": peer.has("via", domain) }),
		!!crossed && button("Avoid", () => peer.toggle("avoid", domain), { "aria-pressed": peer.has("avoid", domain) }),
	];
}
