// Views describe elements, and render changes only what differs, so focus and
// selections survive. Text only ever becomes a text node or an attribute's value.

/**
 * @typedef {Record<string, string | number | boolean | undefined | ((event: never) => unknown)>} Attributes
 * @typedef {{tag: string, attributes: Attributes, children: (Part | string)[]}} Part
 * @typedef {Part | string | number | false | null | undefined | Content[]} Content
 */

/** @type {WeakMap<Node, Part>} */
const rendered = new WeakMap();

/**
 * Describes an element. The tag may carry classes, as in "p.note".
 * @param {string} selector
 * @param {Attributes} [attributes]
 * @param {Content[]} content
 * @returns {Part}
 */
export function h(selector, attributes = {}, ...content) {
	const [tag, ...classes] = selector.split(".");
	const names = [...classes, attributes.class].filter(Boolean).join(" ");
	return { tag, attributes: { ...attributes, class: names || undefined }, children: flatten(content) };
}

/**
 * What is left out still takes a place, so that its siblings keep their elements.
 * @param {Content} content
 * @returns {(Part | string)[]}
 */
function flatten(content) {
	if (Array.isArray(content)) return content.flatMap(flatten);
	if (content === false || content === null || content === undefined) return [""];
	return [typeof content === "number" ? String(content) : content];
}

/**
 * @param {Element} parent
 * @param {Content} content
 */
export function render(parent, content) {
	const parts = flatten(content);
	const old = [...parent.childNodes];
	const waiting = Map.groupBy(old, (node) => rendered.get(node)?.attributes.key);
	const nodes = parts.map((part) => update(parent, waiting.get(typeof part === "string" ? undefined : part.attributes.key)?.shift(), part));
	const kept = new Set(nodes);
	for (const node of old) if (!kept.has(node)) node.remove();
	let next = parent.firstChild;
	for (const node of nodes) {
		if (node === next) next = node.nextSibling;
		else parent.insertBefore(node, next);
	}
}

/**
 * @param {Element} parent
 * @param {ChildNode | undefined} node
 * @param {Part | string} part
 * @returns {ChildNode}
 */
function update(parent, node, part) {
	if (typeof part === "string") {
		if (!(node instanceof Text)) return new Text(part);
		if (node.data !== part) node.data = part;
		return node;
	}
	let before = node && rendered.get(node);
	if (before?.tag !== part.tag) before = undefined;
	const inSVG = part.tag === "svg" || parent instanceof SVGElement;
	const space = inSVG ? "http://www.w3.org/2000/svg" : "http://www.w3.org/1999/xhtml";
	const element = /** @type {Element} */ (before ? node : document.createElementNS(space, part.tag));
	render(element, part.children);
	for (const name of Object.keys({ ...before?.attributes, ...part.attributes })) {
		const value = part.attributes[name];
		// The user changes these too, so they are compared with the element's own.
		const live = name === "value" || name === "checked";
		if (name === "key" || value === (live ? Reflect.get(element, name) : before?.attributes[name])) continue;
		// The page's security policy allows a style only as a property.
		if (live || name === "style" || name.startsWith("on")) Reflect.set(element, name, value ?? "");
		else if (value === undefined || (value === false && !name.startsWith("aria-"))) element.removeAttribute(name);
		else element.setAttribute(name, String(value));
	}
	rendered.set(element, part);
	return element;
}

/**
 * Moves the focus, once the next frame is drawn.
 * @param {string} selector
 */
export function focusSoon(selector) {
	requestAnimationFrame(() => /** @type {HTMLElement | null} */ (document.querySelector(selector))?.focus());
}

/** @param {Event} event */
export function typed(event) {
	return /** @type {HTMLInputElement} */ (event.target).value;
}
