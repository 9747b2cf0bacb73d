// The last minute's latency, with each change of route and its cause.

import { h } from "./dom.js";
import { interval, memory } from "./stream.js";
import { button, card, milliseconds, note, pathText, sentence } from "./widgets.js";

/** @import {Move, Stream} from "./stream.js" */

/** @type {Record<string, string>} */
const causes = {
	tipp: "Link down",
	icmp: "Router's error",
	timeout: "Silence",
	choice: "Choice",
	recovery: "Recovery",
	addresses: "New addresses",
	peer: "Peer moved",
	drain: "Drain",
	data: "Data lost",
};
export const failures = ["tipp", "icmp", "timeout", "data"];

/** A round number above nearly all round trips, so that one spike does not flatten the rest. @param {number[]} times */
function ceiling(times) {
	const high = 1.3 * (times.toSorted((a, b) => a - b)[Math.floor(times.length * 0.98)] || 1);
	const power = 10 ** Math.floor(Math.log10(high));
	return power * ([1, 2, 4, 6].find((step) => step * power >= high) ?? 10);
}

/** @param {Stream} stream */
function plot({ replies, moves, running }) {
	const now = running ? performance.now() : (replies.at(-1)?.at ?? 0);
	const span = Math.min(memory, Math.max(memory / 4, now - replies[0].at));
	const x = (/** @type {number} */ at) => Math.max(0, 100 * (1 - (now - at) / span));
	const top = ceiling(replies.map(({ rtt }) => rtt).filter(Number.isFinite));
	let d = "";
	/** @type {import("./dom.js").Part[]} */
	const silences = [];
	replies.forEach(({ at, rtt }, i) => {
		const next = replies[i + 1]?.at ?? now;
		if (Number.isNaN(rtt) || at < now - span) return;
		const joined = d && at - replies[i - 1].at < 4 * interval && !Number.isNaN(replies[i - 1].rtt);
		d += `${joined ? "L" : "M"}${x(at).toFixed(2)} ${(100 * (1 - Math.min(1, rtt / top))).toFixed(1)}`;
		if (next - at >= 4 * interval) silences.push(h("rect.silence", { x: `${x(at)}%`, width: `${x(next) - x(at)}%`, height: "100%" }));
	});
	let labelled = Infinity;
	const markers = moves
		.filter(({ at }) => at > now - span)
		.map(({ at, number, cause = "" }) => {
			const [left, room] = [`${x(at)}%`, labelled - x(at) > 8];
			if (room) labelled = x(at);
			const flag = room && [h("circle", { cx: left, cy: -12, r: 9 }), h("text", { x: left, y: -12 }, number)];
			return h("g.move", { class: failures.includes(cause) ? "failure" : "" }, h("line", { x1: left, x2: left, y1: -4, y2: "100%" }), flag);
		});
	const level = (/** @type {number} */ share) => {
		const y = `${100 * (1 - share)}%`;
		return [h("line.grid", { x2: "100%", y1: y, y2: y }), h("text.level", { x: -8, y }, `${Number((top * share).toPrecision(2))} ms`)];
	};
	return h(
		"svg.chart",
		{ role: "img", "aria-label": "Round trips over time. The list below has each change of route." },
		[0, 0.5, 1].map(level),
		h("text.time", { y: "100%", dy: 18 }, `${Math.round(span / 1000)} s ago`),
		h("text.time.end", { x: "100%", y: "100%", dy: 18 }, running ? "now" : "stopped"),
		h("g", {}, silences),
		h("svg", { viewBox: "0 0 100 100", preserveAspectRatio: "none" }, h("path.latency", { d })),
		markers,
	);
}

/** @param {Move} move */
function moveItem({ number, cause = "", reason = "", path, after_ms, date }) {
	const failure = failures.includes(cause);
	return h(
		"li",
		{ key: number, class: failure ? "failure" : "" },
		h("span.number", {}, number),
		h("span", {}, h("strong", {}, causes[cause] ?? cause), ` → ${path ? pathText(path) : "no route"}`, h("small", {}, sentence(reason))),
		h("span.when", {}, date.toLocaleTimeString("en-GB"), failure && !!after_ms && h("small", {}, `moved after ${milliseconds(after_ms)}`)),
	);
}

/** @param {Stream} stream */
export function chart(stream) {
	const last = stream.replies.at(-1);
	const pause = () => {
		stream.paused = !stream.paused;
		stream.client.changed();
	};
	const fresh = last && Number.isFinite(last.rtt) && performance.now() - last.at < 1000;
	const reading = h("span.reading", {}, fresh ? milliseconds(last.rtt) : stream.running && last ? "no reply" : "");
	return card(
		"Latency",
		{ class: "latency", tools: [reading, button(stream.paused ? "Resume" : "Pause", pause, { class: "quiet" })] },
		last ? plot(stream) : note("A ping starts as soon as a route works."),
		h("ol.moves", { "aria-label": "Changes of route", "aria-live": "polite" }, stream.moves.map(moveItem)),
		stream.moves.length === 0 &&
			note(`${1000 / interval} pings a second follow the route in use. Each change of route will be marked, with its cause.`),
	);
}
