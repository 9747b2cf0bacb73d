/// <reference lib="es2024" />

// What the page reads of the API. openapi.yaml describes all of it.

/**
 * @typedef {"up" | "down" | "unknown"} State
 * @typedef {{from: string, to: string}} Link
 * @typedef {{path?: string[], peer?: string}} Chain From the top down. With a peer, its top is a peering.
 * @typedef {Chain & {address: string, priority: number, transit?: string, down?: boolean}} Segment
 * @typedef {Chain & {address: string, prefix: string, cost: number, mtu: number, tags?: string[], state: State, expires?: string, verified: boolean, unverified?: string}} Address
 * @typedef {{name: string, relationship: string, interface: string, router?: string, state: State, reason?: string, slot?: number, prefixes?: string[]}} Neighbour
 * @typedef {{prefix: string, next_hop: string, action: string, down?: boolean}} Entry
 * @typedef {{name: string, serial: number, names: number, secondary?: boolean, problem?: string}} Zone
 * @typedef {{route?: string[], via?: string[], avoid?: string[], gamma?: number, verified?: boolean, redundant?: boolean, sealed?: boolean}} Choice
 * @typedef {{domains?: string[], tags?: string[]}} Terms
 * @typedef {{require?: Terms, prefer?: Terms, avoid?: Terms, max_cost?: number, gamma?: number, order?: string[], verified?: boolean, redundant?: boolean, sealed?: boolean}} Rule
 * @typedef {Rule & {name: string, match?: {names?: string[], ports?: string[], users?: string[], cgroups?: string[]}}} Profile
 * @typedef {{name: string, ours: boolean, profile?: string, rule?: Rule, paths: string[][], refused?: string[], sealed?: boolean, problem?: string}} Channel
 */

/**
 * @typedef {object} Status
 * @property {string} role
 * @property {string} [name]
 * @property {{warnings?: string[], rejected?: {from: string, reason: string, count: number, last: string}[]}} [trust]
 * @property {Address[]} addresses
 * @property {(Link & {state: State})[]} up_graph
 * @property {Neighbour[]} neighbours
 * @property {{name: string, block: number}[]} [hosts]
 * @property {string} [forwarding]
 * @property {{router: string}} [interior]
 * @property {Record<"uphill" | "downhill" | "bridge" | "routing", Entry[]>} [tables]
 * @property {Channel[]} [channels]
 * @property {(Choice & {name: string})[]} [choices]
 * @property {{file: string, error?: string}} [policy]
 * @property {Zone[]} [zones]
 * @property {{destination: string, from: string, closed?: boolean, entries: number, outcome: string}[]} [announcements]
 */

/**
 * @typedef {object} Route
 * @property {string[]} path
 * @property {boolean} [partial]
 * @property {string} src
 * @property {string} dst
 * @property {State} state
 * @property {boolean} active
 * @property {boolean} verified
 * @property {string} [unverified]
 * @property {number | null} rtt_ms
 * @property {number} loss
 * @property {number} suspicion
 * @property {number} cost
 * @property {number} risk
 * @property {string[]} [tags]
 * @property {string} [forbidden]
 * @property {string} [reason]
 */

/**
 * @typedef {Choice & {name: string, routes: Route[], why?: string, key_trust?: string, problem?: string, unknown_domains?: string[], segments?: Segment[], down_links?: Link[], suspects?: Suspect[]}} Routes
 * @typedef {{domain?: string, link?: Link, suspicion: number}} Suspect
 * @typedef {{type: string, at_ms: number, path?: string[], dst?: string, rtt_ms?: number, cause?: string, reason?: string, after_ms?: number}} Ping
 * @typedef {{steps: {table: string, address: string, entry?: Entry, text: string}[], next_hop: string, result: string, ingress: string}} Lookup
 * @typedef {{type: string, ttl: number, data: string, lease_ends?: string, segment?: Segment}} NameRecord
 * @typedef {{zone: string, total: number, names: {name: string, records: NameRecord[], more?: number}[]}} Names
 * @typedef {{name: string, kind: string, core?: boolean, full_name?: string, blackhole?: boolean, does?: string, stopped?: boolean}} Node
 * @typedef {{a: string, b: string, kind: string, fault?: string}} Wire
 * @typedef {{nodes: Node[], links: Wire[]}} Internet
 * @typedef {{domains: number, total: number, networks: {name: string, core: boolean, providers: number, customers: number, peers: number}[]}} Networks
 * @typedef {{links: Link[], domains: string[]}} Weak
 * @typedef {{state: string, step?: string, done: number, error?: string, names?: string[]}} Plots
 */

/**
 * @typedef {object} Explanation
 * @property {string} domain
 * @property {boolean} core
 * @property {(Chain & {prefix: string})[]} segments
 * @property {Weak} single_points_of_failure
 * @property {number} global_chains
 * @property {string} [problem]
 * @property {string} [only_counted]
 */

export {};
