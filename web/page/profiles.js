// The profiles of a host's policy file, and their editor.

import { Action, asFailure, Failure } from "./api.js";
import { focusSoon, h } from "./dom.js";
import { routeSummary } from "./routes.js";
import { button, card, code, field, form, note, problem, table } from "./widgets.js";

/** @import {Profile, Routes, Rule} from "./types.js" */

/** The lists that the form has: where each goes in a profile, its label, and an example. */
const lists = /** @type {const} */ ([
	["match", "names", "Names", "*.nira.test"],
	["match", "ports", "Ports", "tcp/22, udp/5060"],
	["match", "users", "Users", "root"],
	["match", "cgroups", "Control groups", "system.slice/backup.service"],
	["require", "domains", "Require domains", ""],
	["require", "tags", "Require tags", ""],
	["avoid", "domains", "Avoid domains", ""],
	["avoid", "tags", "Avoid tags", ""],
	["prefer", "domains", "Prefer domains", ""],
	["prefer", "tags", "Prefer tags", ""],
]);

/** @typedef {{was: string, opened: Profile, verified: boolean, redundant: boolean, sealed: boolean, texts: Record<string, string>}} Draft */

/** @param {string} text */
function split(text) {
	return text.split(/[\s,]+/).filter(Boolean);
}

/** @param {Rule} rule */
export function ruleText(rule) {
	const terms = (/** @type {"require" | "avoid" | "prefer"} */ verb) => {
		const all = [...(rule[verb]?.domains ?? []), ...(rule[verb]?.tags ?? []).map((tag) => `tag ${tag}`)];
		return all.length > 0 && `${verb} ${all.join(", ")}`;
	};
	const cost = rule.max_cost !== undefined && `cost at most ${rule.max_cost}`;
	const parts = [
		terms("require"),
		terms("avoid"),
		terms("prefer"),
		cost,
		rule.verified && "verified only",
		rule.gamma !== undefined && `by cost and risk, at gamma ${rule.gamma}`,
		rule.order && `by ${rule.order.join(", then ")}`,
		rule.redundant && "redundant",
		rule.sealed && "sealed",
	];
	return parts.filter(Boolean).join("; ") || "any route";
}

/**
 * @param {Profile} profile
 * @returns {Draft}
 */
function draftOf(profile) {
	const listed = lists.map(([part, key, label]) => [label, (Reflect.get(profile[part] ?? {}, key) ?? []).join(", ")]);
	const texts = {
		...Object.fromEntries(listed),
		Name: profile.name,
		Order: profile.order?.join(", ") ?? "",
		Cost: String(profile.max_cost ?? ""),
		Gamma: String(profile.gamma ?? ""),
	};
	return { was: profile.name, opened: profile, verified: !!profile.verified, redundant: !!profile.redundant, sealed: !!profile.sealed, texts };
}

/**
 * @param {Draft} draft
 * @returns {Profile}
 */
function profileOf({ texts, verified, redundant, sealed, opened }) {
	/** @type {Record<string, Record<string, string[]>>} */
	const parts = {};
	for (const [part, key, label] of lists) {
		// An item may have a comma of its own, and a control group a space.
		const before = Reflect.get(opened[part] ?? {}, key) ?? [];
		const items = key === "cgroups" ? texts[label].trim().split(/,\s+/).filter(Boolean) : split(texts[label]);
		parts[part] = { ...parts[part], [key]: texts[label] === before.join(", ") ? before : items };
	}
	return {
		...parts,
		name: texts.Name.trim(),
		order: split(texts.Order),
		verified,
		redundant,
		sealed,
		max_cost: texts.Cost ? Number(texts.Cost) : undefined,
		gamma: texts.Gamma ? Number(texts.Gamma) : undefined,
	};
}

export class Profiles {
	/** @type {Draft | undefined} */
	#draft;
	/** @type {{value?: Routes, error?: Error}} */
	#preview = {};
	#timer = 0;
	#deleting = false;

	/**
	 * @param {import("./api.js").Client} client
	 * @param {import("./peer.js").Peer | undefined} peer whose routes a preview shows
	 */
	constructor(client, peer) {
		this.client = client;
		this.peer = peer;
		this.action = new Action(client);
		/** @type {import("./api.js").Polled<{profiles: Profile[], risks?: Record<string, number>}>} */
		this.all = client.poll("profiles", 2000);
	}

	/** @param {Profile | undefined} profile */
	#open(profile) {
		[this.#draft, this.#preview, this.#deleting, this.action.error] = [profile && draftOf(profile), {}, false, undefined];
		this.#edited();
		focusSoon(profile ? ".editor input" : ".profiles header button");
	}

	#edited() {
		this.client.changed();
		clearTimeout(this.#timer);
		if (!this.#draft || !this.peer?.routes.value) return;
		const rule = { ...profileOf(this.#draft), name: undefined, match: undefined };
		const path = `preview/${encodeURIComponent(this.peer.name)}?${new URLSearchParams({ profile: this.#draft.was })}`;
		const timer = setTimeout(async () => {
			const result = await this.client.call("POST", path, rule).then(
				(value) => ({ value }),
				(error) => ({ error: asFailure(error) }),
			);
			if (timer === this.#timer) this.#preview = result;
			this.client.changed();
		}, 300);
		this.#timer = timer;
	}

	/**
	 * Saves a profile or deletes it, unless that would undo what someone else has written.
	 * @param {Draft} draft
	 * @param {Profile} [profile]
	 */
	#write({ was, opened }, profile) {
		const name = was || (profile?.name ?? "");
		return this.action.run(async () => {
			/** @type {{profiles: Profile[]}} */
			const { profiles } = await this.client.call("GET", "profiles");
			const present = profiles.find((other) => other.name.toLowerCase() === name.toLowerCase());
			if (!was && present) throw new Failure(`There is a profile ${name} already; edit that, or use another name`, 409);
			if (was && JSON.stringify(present) !== JSON.stringify(opened))
				throw new Failure(`${was} has changed in the file; cancel, and edit it again`, 409);
			this.all.refresh(await this.client.call(profile ? "PUT" : "DELETE", `profiles/${encodeURIComponent(name)}`, profile));
			this.#open(undefined);
		});
	}

	/** @param {Draft} draft */
	#editor(draft) {
		/** @type {(key: string, label: string, attributes: import("./dom.js").Attributes) => import("./dom.js").Part} */
		const input = (key, label, attributes) => {
			const edit = (/** @type {string} */ text) => {
				draft.texts[key] = text;
				this.#edited();
			};
			return field(label, draft.texts[key], edit, { name: key, ...attributes });
		};
		const fields = (/** @type {boolean} */ matching) =>
			lists.filter(([part]) => (part === "match") === matching).map(([, , label, placeholder]) => input(label, label, { placeholder }));
		const check = (/** @type {"verified" | "redundant" | "sealed"} */ key, /** @type {string} */ label) => {
			const toggle = () => {
				draft[key] = !draft[key];
				this.#edited();
			};
			return h("label.check", {}, h("input", { type: "checkbox", name: key, checked: draft[key], onchange: toggle }), label);
		};
		const remove = () => {
			if (this.#deleting) return this.#write(draft);
			this.#deleting = true;
			return this.client.changed();
		};
		return form(
			"editor",
			() => this.#write(draft, profileOf(draft)),
			input("Name", "Name", { required: true, maxlength: 63 }),
			h("fieldset", {}, h("legend", {}, "Connections that it is for"), fields(true)),
			h(
				"fieldset",
				{},
				h("legend", {}, "Routes that they may take"),
				fields(false),
				input("Gamma", "Gamma", { type: "number", min: 0, max: 1, step: "any", placeholder: "0 for risk, to 1 for cost" }),
				input("Order", "Order by", { placeholder: "latency, loss, cost, hops" }),
				input("Cost", "Highest cost", { type: "number", min: 0 }),
				check("verified", "Only routes that their domains have signed"),
				check("redundant", "Send by two routes at once"),
				check("sealed", "Encrypt packets, and make them look alike"),
			),
			problem(this.action.error),
			h(
				"div.chips",
				{},
				h("button.primary", {}, "Save"),
				button("Cancel", () => this.#open(undefined)),
				!!draft.was && button(this.#deleting ? "Really delete" : "Delete", remove, { class: "danger" }),
			),
		);
	}

	#previewPane() {
		const { value, error } = this.#preview;
		const waiting = note(this.peer?.routes.value ? "Probing…" : "Show the routes to a name, at the top, to try this profile on them.");
		const allowed = value?.routes.filter(({ forbidden }) => !forbidden).length;
		const item = (/** @type {import("./types.js").Route} */ route) =>
			h("li.route", { class: route.active ? "active" : "" }, routeSummary(route, "would be used"));
		return h(
			"div.preview",
			{},
			h("h3", { "aria-live": "polite" }, value ? `Preview: it allows ${allowed} of ${value.routes.length} routes to ${value.name}` : "Preview"),
			value ? h("ul.list", {}, value.routes.map(item)) : problem(error) || waiting,
			problem(value?.unknown_domains && `No route crosses ${value.unknown_domains.join(" or ")}; check the spelling`),
		);
	}

	/** @param {import("./types.js").Status} status */
	view({ policy }) {
		const cells = (/** @type {Profile} */ profile) => [
			h("strong", {}, profile.name),
			profile.match ? Object.values(profile.match).flat().join(", ") : code(`nira run --profile ${profile.name}`),
			ruleText(profile),
			button("Edit", () => this.#open(profile), { class: "quiet", "aria-label": `Edit ${profile.name}` }),
		];
		const risks = Object.entries(this.all.value?.risks ?? {}).map(([domain, risk]) => `${domain} ${risk}`);
		const empty = "There are none. A profile gives some connections their own routes, such as the fastest for calls.";
		return card(
			"Profiles",
			{ class: "profiles", tools: button("New profile", () => this.#open({ name: "" })) },
			problem(policy?.error && `An earlier policy is in force, since ${policy.error}`),
			table(["Profile", "For", "Rule", ""], this.all.value?.profiles, cells, empty),
			!!this.#draft && h("div.editing", {}, this.#editor(this.#draft), this.#previewPane()),
			risks.length > 0 && note(`Risks that this host overrides: ${risks.join(", ")}.`),
			note("They are kept in ", code(policy?.file), ". The first that fits a connection wins."),
		);
	}
}
