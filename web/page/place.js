// Where the user is, kept in the address so that links, reloads and Back all work.

/** @param {string} key */
export function place(key) {
	return new URLSearchParams(location.hash.slice(1)).get(key) ?? "";
}

/**
 * The address of a place on this node's page, or with a "node" on another's.
 * @param {Record<string, string>} keys
 */
export function addressOf(keys) {
	const given = Object.entries({ node: place("node"), ...keys }).filter(([, value]) => value);
	return `#${new URLSearchParams(given)}`;
}

/** @param {Record<string, string>} keys */
export function go(keys) {
	location.hash = addressOf(keys);
}
