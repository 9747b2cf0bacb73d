// Asks what serves the API, and shows that role's view.

import { Client } from "./api.js";
import { atlasView } from "./atlas.js";
import { borderView } from "./border.js";
import { h, render } from "./dom.js";
import { hostView } from "./host.js";
import { labView } from "./lab.js";
import { namesView } from "./names.js";
import { place } from "./place.js";
import { badge, card, note, problem } from "./widgets.js";

/** @import {Status} from "./types.js" */
/** @import {Polled} from "./api.js" */

/**
 * Starts a view, which lives as long as its client, and returns what draws it.
 * @typedef {(client: Client) => (status: Status) => import("./dom.js").Content} View
 */

/** @type {Record<string, [string, View] | undefined>} */
const roles = {
	agent: ["host", hostView],
	border: ["border", borderView],
	nrls: ["name server", namesView],
	lab: ["lab", labView],
	sim: ["playground", labView],
	atlas: ["map of the Internet", atlasView],
};

let frame = 0;
function changed() {
	if (!frame) frame = requestAnimationFrame(draw);
}

const root = new Client("v1/", new AbortController().signal, changed);
/** @type {Polled<Status>} */
const top = root.poll("status");
/** The lab's node that is shown, if one is. @type {{name: string, stop: AbortController, status: Polled<Status>} | undefined} */
let node;
/** @type {{key: string, stop: AbortController, draw: ReturnType<View> | undefined} | undefined} */
let shown;

/** Follows the address. */
function current() {
	const name = place("node");
	if (node?.name !== name) {
		node?.stop.abort();
		const stop = new AbortController();
		node = name ? { name, stop, status: root.node(name).until(stop.signal).poll("status") } : undefined;
	}
	const status = node?.status ?? top;
	const key = `${status.value?.role} ${location.hash}`;
	if (shown?.key !== key) {
		shown?.stop.abort();
		const stop = new AbortController();
		const client = (name ? root.node(name) : root).until(stop.signal);
		shown = { key, stop, draw: roles[status.value?.role ?? ""]?.[1](client) };
	}
	return { ...status, view: shown.draw };
}

/** @param {Status | undefined} status */
function title(status) {
	return status && [h("span.role", {}, roles[status.role]?.[0]), " ", status.name];
}

function draw() {
	frame = 0;
	const { value, error, view } = current();
	const simulated = ["sim", "atlas"].includes(top.value?.role ?? "");
	document.title = [value?.name, simulated && "simulated", "nira"].filter(Boolean).join(" · ");
	const header = h(
		"header.top",
		{},
		h("a.brand", { href: "#" }, h("img", { src: "page/icon.svg", alt: "", width: 26, height: 26 }), "nira"),
		!!node && [h("a", { href: "#" }, title(top.value)), h("span", { "aria-hidden": true }, "›")],
		h("h1", {}, title(value) ?? node?.name),
		simulated && h("strong.simulated", {}, "Simulated: no real packets"),
		h("span.link", { role: "status" }, error ? badge("down", "reconnecting") : value ? badge("up", "connected") : badge("unknown", "connecting")),
	);
	const stale = value && " What is below is from before.";
	const outage =
		error &&
		card(
			error.status === 502 ? "The daemon is not running" : "No answer",
			{ class: "outage" },
			problem(error),
			note("This page keeps trying.", stale),
		);
	const body = h("div.cards", { inert: !!error }, value ? view?.(value) : !error && note("Connecting…"));
	render(/** @type {Element} */ (document.getElementById("app")), [header, h("main", {}, outage, body)]);
}

addEventListener("hashchange", changed);
addEventListener("resize", changed);
