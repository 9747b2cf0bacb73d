// A ping that runs while the page is in sight, and what it has seen in the last minute.

/** @import {Ping} from "./types.js" */

/** In ms. */
export const [interval, memory] = [50, 60000];
const maxMoves = 50;

/** @typedef {Ping & {number: number, at: number, date: Date}} Move */

export class Stream {
	/** Times are those of performance.now. A round trip of NaN is a break in the stream. @type {{at: number, rtt: number}[]} */
	replies = [];
	/** The newest first. @type {Move[]} */
	moves = [];
	paused = false;
	/** @type {AbortController | undefined} */
	#running;

	/**
	 * @param {import("./api.js").Client} client
	 * @param {() => string | undefined} target the name, while it has a route
	 * @param {(line: Ping) => void} moved
	 */
	constructor(client, target, moved) {
		this.client = client;
		this.moved = moved;
		const timer = setInterval(() => {
			const name = target();
			// A browser allows six connections for all its tabs, so one that is hidden holds none.
			if (document.hidden || this.paused) this.#running?.abort();
			else if (name && !this.#running) this.#run(name);
			if (this.#running) client.changed();
		}, 200);
		client.signal.addEventListener("abort", () => clearInterval(timer));
	}

	get running() {
		return !!this.#running;
	}

	/** @param {string} name */
	async #run(name) {
		this.#running = new AbortController();
		let start = Infinity;
		const take = (/** @type {Ping} */ line) => {
			start = Math.min(start, performance.now() - line.at_ms);
			const at = start + line.at_ms;
			if (line.type === "reply") {
				this.replies.push({ at, rtt: line.rtt_ms ?? 0 });
				while (this.replies[0].at < at - memory) this.replies.shift();
			} else if (line.type === "route" && line.cause) {
				this.moves = [{ ...line, at, date: new Date(), number: (this.moves[0]?.number ?? 0) + 1 }, ...this.moves].slice(0, maxMoves);
				this.moved(line);
			}
		};
		const path = `ping/${encodeURIComponent(name)}?interval=${interval}ms`;
		// The list of routes tells why a stream cannot run.
		await this.client
			.until(this.#running.signal)
			.stream(path, take)
			.catch(() => {});
		this.replies.push({ at: performance.now(), rtt: NaN });
		setTimeout(() => {
			this.#running = undefined;
			this.client.changed();
		}, 500);
	}
}
