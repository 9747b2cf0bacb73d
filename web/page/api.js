// The API, for as long as one view lives.

const token = new URLSearchParams(location.search).get("token") ?? "";

/** A failure whose message says what to do next. Its status is 0 if nothing answered. */
export class Failure extends Error {
	/**
	 * @param {string} message
	 * @param {number} status
	 */
	constructor(message, status) {
		super(message);
		this.status = status;
	}
}

/**
 * The last answer to a request, and what has gone wrong since. Refresh asks again at once.
 * @template T
 * @typedef {{value?: T, error?: Failure, refresh: (value?: T) => void}} Polled
 */

/** @param {unknown} error */
export function asFailure(error) {
	if (error instanceof Failure) return error;
	return new Failure("The command that serves this page does not answer. If it has ended, run it again, and open its new address.", 0);
}

/** The address of a picture, which cannot send a header. @param {string} path */
export function imageAddress(path) {
	return `v1/${path}?token=${encodeURIComponent(token)}`;
}

export class Client {
	/**
	 * @param {string} base
	 * @param {AbortSignal} signal ends all its requests
	 * @param {() => void} changed draws the page again
	 */
	constructor(base, signal, changed) {
		this.base = base;
		this.signal = signal;
		this.changed = changed;
	}

	/** A client of one node of a lab. @param {string} name */
	node(name) {
		return new Client(`${this.base}nodes/${encodeURIComponent(name)}/`, this.signal, this.changed);
	}

	/** A client that also ends with another signal. @param {AbortSignal} signal */
	until(signal) {
		return new Client(this.base, AbortSignal.any([this.signal, signal]), this.changed);
	}

	/**
	 * @param {string} method
	 * @param {string} path
	 * @param {unknown} [body]
	 */
	async #fetch(method, path, body) {
		const headers = { Authorization: `Bearer ${token}` };
		const response = await fetch(this.base + path, { method, headers, body: JSON.stringify(body), signal: this.signal });
		if (response.ok) return response;
		const { error } = await response.json().catch(() => ({}));
		throw new Failure(error ?? `The server answered ${response.status}.`, response.status);
	}

	/**
	 * @template T
	 * @param {string} method
	 * @param {string} path
	 * @param {unknown} [body]
	 * @returns {Promise<T>}
	 */
	async call(method, path, body) {
		return (await this.#fetch(method, path, body)).json();
	}

	/**
	 * Hands over each line of a stream, until that ends.
	 * @template T
	 * @param {string} path
	 * @param {(line: T) => void} each
	 */
	async stream(path, each) {
		const reader = (await this.#fetch("GET", path)).body?.pipeThrough(new TextDecoderStream()).getReader();
		let rest = "";
		for (let chunk = await reader?.read(); chunk?.value; chunk = await reader?.read()) {
			const lines = (rest + chunk.value).split("\n");
			rest = lines.pop() ?? "";
			for (const line of lines) each(JSON.parse(line));
		}
	}

	/**
	 * Asks again and again, through any failure. A hidden page asks once a minute.
	 * @template T
	 * @param {string | (() => Promise<T>)} request a path to get, or a function that asks
	 * @param {number} [every] in ms; Infinity stops at the first answer
	 * @returns {Polled<T>}
	 */
	poll(request, every = 1000) {
		let [round, timer] = [0, 0];
		/** @type {Polled<T>} */
		const polled = {
			refresh: async (value) => {
				const mine = ++round;
				clearTimeout(timer);
				if (value) polled.value = value;
				if (this.signal.aborted) return;
				this.changed();
				const asked = typeof request === "string" ? /** @type {Promise<T>} */ (this.call("GET", request)) : request();
				const result = await asked.then(
					(fresh) => ({ value: fresh, error: undefined }),
					(error) => ({ error: asFailure(error) }),
				);
				if (mine !== round || this.signal.aborted) return;
				Object.assign(polled, result);
				this.changed();
				const refused = result.error && result.error.status >= 400 && result.error.status < 500;
				const wait = result.error && !refused ? 1000 : Math.max(every, refused ? 5000 : 0);
				if (wait < Infinity) timer = setTimeout(polled.refresh, document.hidden ? 60000 : wait);
			},
		};
		if (every < Infinity) document.addEventListener("visibilitychange", () => polled.refresh(), { signal: this.signal });
		polled.refresh();
		return polled;
	}
}

/** What the user has asked to be done, and how the last such request failed. */
export class Action {
	/** @type {Failure | undefined} */
	error;

	/** @param {Client} client */
	constructor(client) {
		this.client = client;
	}

	/** @param {() => Promise<unknown>} work */
	async run(work) {
		this.error = await work().then(() => undefined, asFailure);
		this.client.changed();
	}
}
