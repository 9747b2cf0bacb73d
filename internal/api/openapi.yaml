openapi: 3.0.3
info:
  title: nira
  version: "1"
  description: |
    Each daemon serves its part of this on a Unix socket, and GET /v1/requests lists that part. A tag is a role.
    "nira web" and its kin serve it over TCP, where each request needs the token of the printed address.
    A privileged request is for root, the group nira, and the daemon's own user.
    A request's body may have 64 KiB. Later versions may add keys to any answer.
security: [{}, {token: []}]
paths:
  /v1/requests:
    get:
      tags: [all]
      summary: List the requests that this server takes
      responses:
        "200":
          description: Each is a method and a path
          content: {application/json: {schema: {type: object, required: [requests], properties: {requests: {$ref: "#/components/schemas/Strings"}}}}}
  /v1/openapi.yaml:
    get:
      tags: [all]
      summary: Get this description
      responses:
        "200": {description: The description, content: {application/yaml: {}}}
  /v1/status:
    get:
      tags: [all]
      summary: Get what the node knows
      responses:
        "200": {description: Each role fills its own part, content: {application/json: {schema: {$ref: "#/components/schemas/Status"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/events:
    get:
      tags: [agent, border, nrls]
      summary: Follow changes
      responses:
        "200":
          description: One event on each line. A reader that is 256 behind is cut off
          content: {application/x-ndjson: {schema: {$ref: "#/components/schemas/Event"}}}
  /metrics:
    get:
      tags: [agent, border, nrls]
      summary: Get Prometheus metrics
      responses:
        "200": {description: The metrics, content: {text/plain: {}}}

  /v1/routes/{name}:
    parameters: [{$ref: "#/components/parameters/Name"}]
    get:
      tags: [agent]
      summary: Probe every route to a name
      parameters: [{name: profile, in: query, description: Rank them as this profile does, schema: {type: string}}]
      responses:
        "200": {$ref: "#/components/responses/Routes"}
        default: {$ref: "#/components/responses/Error"}
  /v1/choices/{name}:
    parameters: [{$ref: "#/components/parameters/Name"}]
    put:
      tags: [agent]
      summary: Replace the choice for a name. An empty one lifts it. Privileged
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/Choice"}}}}
      responses:
        "200": {$ref: "#/components/responses/Routes"}
        default: {$ref: "#/components/responses/Error"}
  /v1/accepted/{name}:
    parameters: [{$ref: "#/components/parameters/Name"}]
    put:
      tags: [agent]
      summary: Believe the key that NRLS now has for a name, or that it has none. Until then, a request for a name whose key has changed gets 409. Privileged
      requestBody:
        required: true
        content: {application/json: {schema: {type: object, properties: {key: {type: string, description: The only key to accept}}}}}
      responses:
        "200":
          description: The key, which has been stored
          content:
            application/json:
              schema:
                type: object
                required: [name]
                properties:
                  name: {type: string}
                  key: {type: string}
                  previous_key: {type: string}
                  key_trust: {$ref: "#/components/schemas/KeyTrust"}
        default: {$ref: "#/components/responses/Error"}
  /v1/preview/{name}:
    parameters: [{$ref: "#/components/parameters/Name"}]
    post:
      tags: [agent]
      summary: Rank a name's routes as a rule would, beside the others that hold for the name, and change nothing
      parameters: [{name: profile, in: query, description: The profile whose place it takes, schema: {type: string}}]
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/Rule"}}}}
      responses:
        "200": {$ref: "#/components/responses/Routes"}
        default: {$ref: "#/components/responses/Error"}
  /v1/exposure:
    get:
      tags: [agent]
      summary: Get who may reach this host's services, and which borders know it
      responses:
        "200": &exposure {description: The rules, content: {application/json: {schema: {$ref: "#/components/schemas/Exposure"}}}}
        default: {$ref: "#/components/responses/Error"}
    patch:
      tags: [agent]
      summary: Change the rules as a whole, and wait up to 2 s for the borders. Privileged
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              properties:
                set: {type: array, description: Each replaces any rule for the same ports, items: {$ref: "#/components/schemas/ExposureRule"}}
                remove: {$ref: "#/components/schemas/Strings"}
                closed: {type: boolean}
                keep:
                  type: object
                  description: A TCP connection to this host. If the change would cut it, the status is 412
                  required: [src, dst, port]
                  properties: {src: {type: string}, dst: {type: string}, port: {type: integer}}
      responses:
        "200": *exposure
        default: {$ref: "#/components/responses/Error"}
  /v1/exposure/explain:
    get:
      tags: [agent]
      summary: Say what would become of a source's first packet to a port
      parameters:
        - {name: source, in: query, required: true, description: "A domain, a host's name, or an address", schema: {type: string}}
        - {name: port, in: query, required: true, description: As in udp/53. A bare number is of TCP, schema: {type: string}}
      responses:
        "200":
          description: Its fate on each route
          content:
            application/json:
              schema:
                type: object
                required: [source, port, passes, reason, routes]
                properties:
                  source: {type: string}
                  port: {type: string}
                  passes: {type: boolean, description: By some route}
                  rule: {$ref: "#/components/schemas/ExposureRule"}
                  reason: {type: string}
                  routes:
                    type: array
                    items:
                      type: object
                      required: [src, dst, path, passes]
                      properties:
                        src: {type: string}
                        dst: {type: string}
                        path: {$ref: "#/components/schemas/Path"}
                        passes: {type: boolean}
                        dropped_by: {type: string, description: "A domain, or else the host's own name"}
        default: {$ref: "#/components/responses/Error"}
  /v1/profiles:
    get:
      tags: [agent]
      summary: List the profiles in force
      responses:
        "200": {$ref: "#/components/responses/Profiles"}
        default: {$ref: "#/components/responses/Error"}
  /v1/profiles/{name}:
    parameters: [{name: name, in: path, required: true, schema: {type: string}}]
    put:
      tags: [agent]
      summary: Replace a profile in the policy file, or add it last. Another name in the body renames it. Privileged
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/Profile"}}}}
      responses:
        "200": {$ref: "#/components/responses/Profiles"}
        default: {$ref: "#/components/responses/Error"}
    delete:
      tags: [agent]
      summary: Remove a profile from the policy file. Privileged
      responses:
        "200": {$ref: "#/components/responses/Profiles"}
        default: {$ref: "#/components/responses/Error"}
  /v1/resolve/{name}:
    parameters: [{$ref: "#/components/parameters/Name"}]
    get:
      tags: [agent]
      summary: Get the address that programs get
      responses:
        "200":
          description: The address
          content:
            application/json:
              schema:
                type: object
                required: [name, address, agent]
                properties:
                  name: {type: string}
                  address: {type: string}
                  agent: {type: boolean, description: "It is an identity, so connections outlive their route"}
        default: {$ref: "#/components/responses/Error"}
  /v1/bindings:
    post:
      tags: [agent]
      summary: Put the calling process under a profile or a rule; or, given a protocol and a port, its socket
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              properties:
                profile: {type: string}
                rule: {$ref: "#/components/schemas/Rule"}
                protocol: {type: string, enum: [tcp, udp]}
                port: {type: integer}
                listen: {type: boolean, description: Apply it to the connections that come in too}
      responses:
        "200":
          description: The rule's domains that no known route crosses
          content: {application/json: {schema: {type: object, properties: {unknown_domains: {$ref: "#/components/schemas/Strings"}}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/ping/{name}:
    parameters: [{$ref: "#/components/parameters/Name"}]
    get:
      tags: [agent]
      summary: Ping on the active route. 32 pings and traceroutes may run at once
      parameters:
        - {name: count, in: query, description: 0 is no end, schema: {type: integer, minimum: 0, default: 0}}
        - {name: interval, in: query, description: From 1ms to 1h, schema: {type: string, default: 1s}}
      responses:
        "200": {description: One on each line. The first is a route, content: {application/x-ndjson: {schema: {$ref: "#/components/schemas/Ping"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/traceroute/{name}:
    parameters: [{$ref: "#/components/parameters/Name"}]
    get:
      tags: [agent]
      summary: Trace the active route
      responses:
        "200": {description: The trace, content: {application/json: {schema: {$ref: "#/components/schemas/Trace"}}}}
        default: {$ref: "#/components/responses/Error"}

  /v1/lookup:
    get:
      tags: [border]
      summary: Explain how a pair of addresses is forwarded
      parameters:
        - {name: src, in: query, required: true, schema: {type: string}}
        - {name: dst, in: query, required: true, schema: {type: string}}
      responses:
        "200": {description: The steps, content: {application/json: {schema: {$ref: "#/components/schemas/Lookup"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/settings:
    get:
      tags: [border]
      summary: Get the configuration in force, with the public half of the key
      responses:
        "200":
          description: Text, by keys such as neighbours.n1.cost
          content: {application/json: {schema: {type: object, additionalProperties: {type: string}}}}
  /v1/counters:
    get:
      tags: [border]
      summary: Get each customer's traffic on each chain
      responses:
        "200":
          description: Every account that there has been
          content:
            application/json:
              schema: {type: object, required: [counters], properties: {counters: {type: array, items: {$ref: "#/components/schemas/Counter"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/audit:
    get:
      tags: [border]
      summary: Export the ring of signed statements that the border has accepted
      responses:
        "200":
          description: The oldest first
          content:
            application/json:
              schema:
                type: object
                required: [version, entries]
                properties:
                  version: {type: integer}
                  domain: {type: string}
                  entries:
                    type: array
                    items:
                      type: object
                      required: [at, from, statement]
                      properties: {at: {$ref: "#/components/schemas/Time"}, from: {type: string}, statement: {type: string, description: In base64}}
        default: {$ref: "#/components/responses/Error"}
  /v1/drains/{name}:
    parameters: [{name: name, in: path, required: true, description: A neighbour, schema: {type: string}}]
    put:
      tags: [border]
      summary: Ask hosts to leave the link. Privileged
      responses: &drained
        "200": {description: The neighbour, content: {application/json: {schema: {$ref: "#/components/schemas/Neighbour"}}}}
        default: {$ref: "#/components/responses/Error"}
    delete:
      tags: [border]
      summary: Let them back. Privileged
      responses: *drained
  /v1/interior:
    get:
      tags: [border]
      summary: Get the operator's programs, and each router's stage. A domain's only router answers 404 to this and the next four
      responses:
        "200": {description: The part of the domain that can be reached, content: {application/json: {schema: {$ref: "#/components/schemas/Rollout"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/interior/tables:
    get:
      tags: [border]
      summary: Get the tables that the routers have reported for a program, and their loops
      parameters:
        - {name: program, in: query, required: true, schema: {type: string, enum: [running, next]}}
        - {name: class, in: query, description: Only this class, schema: {type: string}}
        - {name: to, in: query, description: Only the hops towards this router, schema: {type: string}}
      responses:
        "200": {description: The tables, content: {application/json: {schema: {$ref: "#/components/schemas/ClassTables"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/interior/order:
    get:
      tags: [border]
      summary: Get the operator's signed order
      responses: &ordered
        "200": {description: The order in force, content: {application/json: {schema: {$ref: "#/components/schemas/SignedOrder"}}}}
        default: {$ref: "#/components/responses/Error"}
    put:
      tags: [border]
      summary: Flood a later one. Privileged
      requestBody: {required: true, description: Up to 512 KiB, content: {application/json: {schema: {$ref: "#/components/schemas/SignedOrder"}}}}
      responses: *ordered
  /v1/interior/modules:
    post:
      tags: [border]
      summary: Verify and store a signed module, for the order that is to name it. Privileged
      requestBody: {required: true, description: Up to 16 MiB, content: {application/octet-stream: {}}}
      responses:
        "200": {description: Its SHA-256, content: {application/json: {schema: {type: object, required: [hash], properties: {hash: {type: string}}}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/invitations:
    post:
      tags: [border]
      summary: Make an invitation to a tunnel, in place of any for the name. Privileged
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [name]
              properties:
                name: {type: string}
                relationship: {type: string, enum: [customer, peer, host], default: customer}
                addresses: {$ref: "#/components/schemas/Endpoints"}
                lifetime: {type: string, default: 1h, description: From 1s to 720h}
                cost: {type: integer, minimum: 0, maximum: 1000000}
                tags: {$ref: "#/components/schemas/Strings"}
                protected: {type: boolean}
                loss_limit: {type: integer, minimum: 10, maximum: 50, default: 20, description: "In per cent, for a protected tunnel"}
      responses:
        "200":
          description: The invitation is a secret, and is not shown again
          content:
            application/json:
              schema:
                type: object
                required: [name, relationship, addresses, expires, invitation]
                properties:
                  name: {type: string}
                  relationship: {type: string}
                  addresses: {$ref: "#/components/schemas/Endpoints"}
                  expires: {$ref: "#/components/schemas/Time"}
                  invitation: {type: string}
        default: {$ref: "#/components/responses/Error"}
  /v1/tunnels:
    get:
      tags: [border]
      summary: List the tunnels, and the open invitations
      responses:
        "200":
          description: In order of name
          content:
            application/json:
              schema: {type: object, required: [tunnels], properties: {tunnels: {type: array, items: {$ref: "#/components/schemas/Tunnel"}}}}
        default: {$ref: "#/components/responses/Error"}
    post:
      tags: [border]
      summary: Accept an invitation. Any addresses replace its own. Privileged
      requestBody:
        required: true
        content:
          application/json:
            schema: {type: object, required: [invitation], properties: {invitation: {type: string, maxLength: 4096}, addresses: {$ref: "#/components/schemas/Endpoints"}}}
      responses: &tunnel
        "200": {description: The tunnel, content: {application/json: {schema: {$ref: "#/components/schemas/Tunnel"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/tunnels/{name}:
    parameters: [{name: name, in: path, required: true, description: The other end, schema: {type: string}}]
    delete:
      tags: [border]
      summary: End a tunnel, or withdraw an invitation. Privileged
      responses: *tunnel
  /ready:
    get:
      tags: [border]
      summary: Check that the border can carry packets to the Core. If not, the status is 503, and the error says why
      responses:
        "200": {$ref: "#/components/responses/Health"}
        default: {$ref: "#/components/responses/Error"}

  /health:
    get:
      tags: [border, nrls]
      summary: Check that the daemon does all its job. If not, the status is 503, and the error lists the problems
      responses:
        "200": {$ref: "#/components/responses/Health"}
        default: {$ref: "#/components/responses/Error"}
  /v1/reload:
    post:
      tags: [border, nrls]
      summary: Read the files again. Privileged
      responses:
        "200":
          description: What a border has changed, or what a name server now serves
          content:
            application/json:
              schema:
                type: object
                properties:
                  changes: {type: array, items: {$ref: "#/components/schemas/Change"}}
                  zones: {type: array, items: {$ref: "#/components/schemas/Zone"}}
        default: {$ref: "#/components/responses/Error"}
  /v1/names:
    get:
      tags: [nrls]
      summary: Search a zone, and list the first 100 names. Privileged
      parameters:
        - {$ref: "#/components/parameters/Zone"}
        - {name: search, in: query, description: "A whole address, or a part of a name or of a record's data", schema: {type: string, maxLength: 255}}
      responses:
        "200": {description: The names, content: {application/json: {schema: {$ref: "#/components/schemas/Names"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/export:
    get:
      tags: [nrls]
      summary: Get a zone as a master file. Privileged
      parameters: [{$ref: "#/components/parameters/Zone"}]
      responses:
        "200": {description: The file, content: {text/dns: {}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/ds:
    get:
      tags: [nrls]
      summary: List the DS records of signed zones
      parameters: [{name: zone, in: query, description: "Without it, every zone that is signed", schema: {type: string}}]
      responses:
        "200":
          description: A record for each key. A zone's first is of the key that signs
          content: {application/json: {schema: {type: object, required: [ds], properties: {ds: {type: array, items: {$ref: "#/components/schemas/DS"}}}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/backup:
    get:
      tags: [nrls]
      summary: Get a copy of the updates and keys. Privileged
      responses:
        "200": {description: The backup, content: {application/octet-stream: {}}}
        default: {$ref: "#/components/responses/Error"}
    put:
      tags: [nrls]
      summary: Restore a backup, of up to 8 GiB. Privileged
      requestBody: {required: true, content: {application/octet-stream: {}}}
      responses:
        "200": {$ref: "#/components/responses/Zones"}
        default: {$ref: "#/components/responses/Error"}
  /v1/keys/{name}:
    parameters: [{name: name, in: path, required: true, description: A full name, schema: {type: string}}]
    put:
      tags: [nrls]
      summary: Let a key update a name. Privileged
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [algorithm, secret]
              properties: {algorithm: {type: string, example: hmac-sha256.}, secret: {type: string, description: "16 bytes or more, in base64"}}
      responses:
        "200": {$ref: "#/components/responses/Zones"}
        default: {$ref: "#/components/responses/Error"}
    delete:
      tags: [nrls]
      summary: End a name's key, and undo its updates. Privileged
      responses:
        "200": {$ref: "#/components/responses/Zones"}
        default: {$ref: "#/components/responses/Error"}

  /v1/internet:
    get:
      tags: [lab, sim]
      summary: Get the map
      responses:
        "200": {$ref: "#/components/responses/Internet"}
        default: {$ref: "#/components/responses/Error"}
  /v1/faults:
    post:
      tags: [lab, sim]
      summary: Make or undo a fault, as the lab's commands do
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [action]
              properties: {action: {type: string, enum: [cut, blackhole, heal]}, nodes: {$ref: "#/components/schemas/Strings"}, silent: {type: boolean}}
      responses:
        "200": {$ref: "#/components/responses/Internet"}
        default: {$ref: "#/components/responses/Error"}
  /v1/nodes/{node}/{request}:
    description: Passes a request on to a node, as /v1/REQUEST. A simulated node has status, lookup, routes, choices and ping.
    parameters:
      - {name: node, in: path, required: true, schema: {type: string}}
      - {name: request, in: path, required: true, description: It may have slashes, schema: {type: string}}
    get: &forward
      tags: [lab, sim]
      summary: Ask a node
      responses: {default: {description: The node's answer}}
    put: *forward
    post: *forward
    delete: *forward

  /v1/networks:
    get:
      tags: [atlas]
      summary: List 12 networks whose names start with a text
      parameters: [{name: search, in: query, schema: {type: string}}]
      responses:
        "200": {description: The networks, content: {application/json: {schema: {$ref: "#/components/schemas/Networks"}}}}
  /v1/networks/{name}:
    parameters: [{name: name, in: path, required: true, schema: {type: string}}]
    get:
      tags: [atlas]
      summary: Explain what one network gets, as "nira sim --domain" does
      responses:
        "200": {description: Its segments and up-graph, content: {application/json: {schema: {$ref: "#/components/schemas/Explanation"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/plots:
    get:
      tags: [atlas]
      summary: See how far the run of every domain has come
      responses: {"200": {$ref: "#/components/responses/Plots"}}
    post:
      tags: [atlas]
      summary: Start that run, unless it has been started
      responses: {"200": {$ref: "#/components/responses/Plots"}}
  /v1/plots/{name}:
    parameters: [{name: name, in: path, required: true, schema: {type: string}}]
    get:
      tags: [atlas]
      summary: Get a plot
      responses:
        "200": {description: The plot, content: {image/svg+xml: {}}}
        default: {$ref: "#/components/responses/Error"}

components:
  securitySchemes:
    token: {type: http, scheme: bearer, description: It may also be given as the query's "token"}
  parameters:
    Name: {name: name, in: path, required: true, description: One without a dot is in the agent's zone, schema: {type: string}}
    Zone: {name: zone, in: query, description: Needed if there are several, schema: {type: string}}
  responses:
    Error:
      description: The cause, and the next step. The page's server answers 502 if no daemon does
      content: {application/json: {schema: {type: object, required: [error], properties: {error: {type: string}}}}}
    Health:
      description: There is no problem
      content: {application/json: {schema: {type: object, required: [problems], properties: {problems: {$ref: "#/components/schemas/Strings"}}}}}
    Routes:
      description: The routes, the most preferred first
      content: {application/json: {schema: {$ref: "#/components/schemas/Routes"}}}
    Profiles:
      description: The profiles, in the order in which they are tried
      content:
        application/json:
          schema:
            type: object
            required: [profiles]
            properties:
              profiles: {type: array, items: {$ref: "#/components/schemas/Profile"}}
              risks: {type: object, description: "Those that this host overrides, by domain", additionalProperties: {type: integer}}
    Zones:
      description: What is served now
      content: {application/json: {schema: {type: object, required: [zones], properties: {zones: {type: array, items: {$ref: "#/components/schemas/Zone"}}}}}}
    Internet:
      description: The map
      content: {application/json: {schema: {$ref: "#/components/schemas/Internet"}}}
    Plots:
      description: The run
      content:
        application/json:
          schema:
            type: object
            required: [state, done]
            properties:
              state: {type: string, enum: [idle, running, done, failed]}
              step: {type: string}
              done: {type: number, description: "Of the step, from 0 to 1"}
              error: {type: string}
              names: {$ref: "#/components/schemas/Strings"}
  schemas:
    Strings: {type: array, items: {type: string}}
    Path: {description: "Domains: a route's from this end, and a chain's from the top down", type: array, items: {type: string}}
    State: {type: string, enum: [up, down, unknown]}
    KeyTrust: {description: "Why a name's key is believed, if it has one", type: string, enum: [dnssec, remembered]}
    Time: {type: string, format: date-time}
    Link: {type: object, required: [from, to], properties: {from: {type: string}, to: {type: string, description: Its provider or its peer}}}
    Terms: {type: object, properties: {domains: {$ref: "#/components/schemas/Strings"}, tags: {$ref: "#/components/schemas/Strings"}}}
    Rule:
      type: object
      properties:
        route: {$ref: "#/components/schemas/Path"}
        require: {$ref: "#/components/schemas/Terms"}
        prefer: {$ref: "#/components/schemas/Terms"}
        avoid: {$ref: "#/components/schemas/Terms"}
        max_cost: {type: integer, minimum: 0}
        gamma: &gamma {type: number, minimum: 0, maximum: 1, description: "Orders routes by gamma × cost + (1 − gamma) × risk"}
        order: &order {type: array, items: {type: string, enum: [latency, loss, cost, hops]}}
        verified: {type: boolean}
        redundant: {type: boolean}
        sealed: {type: boolean}
    Profile:
      type: object
      properties:
        name: {type: string}
        match:
          type: object
          properties:
            names: {$ref: "#/components/schemas/Strings"}
            ports: {$ref: "#/components/schemas/Strings"}
            users: {$ref: "#/components/schemas/Strings"}
            cgroups: {$ref: "#/components/schemas/Strings"}
        require: {$ref: "#/components/schemas/Terms"}
        prefer: {$ref: "#/components/schemas/Terms"}
        avoid: {$ref: "#/components/schemas/Terms"}
        max_cost: {type: integer, minimum: 0}
        gamma: *gamma
        order: *order
        verified: {type: boolean}
        redundant: {type: boolean}
        sealed: {type: boolean}
    Choice:
      type: object
      properties:
        name: {type: string}
        route: {$ref: "#/components/schemas/Path"}
        via: {$ref: "#/components/schemas/Strings"}
        avoid: {$ref: "#/components/schemas/Strings"}
        gamma: *gamma
        verified: {type: boolean}
        redundant: {type: boolean}
        sealed: {type: boolean}
    Routes:
      type: object
      required: [name, routes]
      properties:
        name: {type: string}
        route: {$ref: "#/components/schemas/Path"}
        via: {$ref: "#/components/schemas/Strings"}
        avoid: {$ref: "#/components/schemas/Strings"}
        gamma: *gamma
        verified: {type: boolean}
        redundant: {type: boolean}
        sealed: {type: boolean}
        identity: {type: string, description: Set if the name has an agent}
        key_trust: {$ref: "#/components/schemas/KeyTrust"}
        profile: {type: string}
        routes: {type: array, items: {$ref: "#/components/schemas/Route"}}
        sealed_by: {type: array, description: "Each rule that has the channel sealed, this host's or the peer's. The key sealed is only the choice", items: {type: string}}
        why: {type: string, description: Why the active route won}
        unknown_domains: {$ref: "#/components/schemas/Strings"}
        refused: &refused {type: array, description: Ports that the peer has refused this host in the last minute, items: {type: string}}
        problem: {type: string, description: Why no route works}
        segments: {type: array, description: The name's own, items: {$ref: "#/components/schemas/Segment"}}
        suspects:
          type: array
          description: Each is a domain or a link, the likeliest to be at fault first
          items:
            type: object
            required: [suspicion]
            properties: {domain: {type: string}, link: {$ref: "#/components/schemas/Link"}, suspicion: {type: number}}
        down_links: {type: array, description: That either host knows of, items: {$ref: "#/components/schemas/Link"}}
    Route:
      type: object
      required: [path, src, dst, state, active, rtt_ms, loss, failures, cost, risk, mtu]
      properties:
        path: {$ref: "#/components/schemas/Path"}
        partial: {type: boolean, description: "The name publishes no chain, so the path is only our half"}
        across_core: {type: boolean, description: BGP may add domains that the path does not list}
        transit: {type: string, description: The domain that carries it through a valley}
        src: {type: string}
        dst: {type: string}
        state: {$ref: "#/components/schemas/State"}
        active: {type: boolean}
        verified: {type: boolean, description: Every domain of the path has signed its part}
        unverified: {type: string, description: "Why not, for either half"}
        rtt_ms: {type: number, nullable: true}
        loss: {type: number, minimum: 0, maximum: 1}
        suspicion: {type: number, description: "From 0 to 1, by the routes that have failed lately"}
        failures: {type: integer}
        cost: {type: integer}
        risk: {type: integer, description: "The sum over its domains, with this host's overrides"}
        mtu: {type: integer}
        tags: {$ref: "#/components/schemas/Strings"}
        forbidden: {type: string, description: The hard rule that forbids it}
        reason: {type: string, description: Why it is down or held back}
    Segment:
      type: object
      required: [address, priority]
      properties:
        address: {type: string}
        path: {$ref: "#/components/schemas/Path"}
        peer: {type: string, description: The other side of the peering at its top}
        transit: {type: string, description: The domain that carries it through a valley}
        priority: {type: integer, description: The host's preference. 1 is best}
        verified: {type: boolean}
        down: {type: boolean, description: As the host has published}
    Status:
      type: object
      required: [role, addresses, up_graph, neighbours]
      properties:
        role: {type: string, enum: [agent, border, nrls, lab, sim, atlas]}
        name: {type: string}
        key: {type: string}
        problem: {type: string, description: Why the node can do nothing}
        trust: {$ref: "#/components/schemas/Trust"}
        addresses: {type: array, items: {$ref: "#/components/schemas/Address"}}
        up_graph:
          type: array
          items:
            type: object
            required: [from, to, state]
            properties:
              from: {type: string}
              to: {type: string}
              state: {$ref: "#/components/schemas/State"}
              forward: {$ref: "#/components/schemas/Strings"}
              back: {$ref: "#/components/schemas/Strings"}
        neighbours: {type: array, items: {$ref: "#/components/schemas/Neighbour"}}
        hosts: {type: array, items: {type: object, required: [name, key, block], properties: {name: {type: string}, key: {type: string}, block: {type: integer}}}}
        forwarding: {type: string, description: The back end in use}
        forwarding_fallbacks: {$ref: "#/components/schemas/Strings"}
        shares: {type: array, items: {$ref: "#/components/schemas/SharedLink"}}
        interior: {$ref: "#/components/schemas/Interior"}
        announcements:
          type: array
          items:
            type: object
            required: [destination, from, entries, outcome, expires]
            properties:
              destination: {type: string}
              from: {type: string, description: "A customer, or a host's block"}
              closed: {type: boolean}
              entries: {type: integer}
              outcome: {$ref: "#/components/schemas/Outcome"}
              expires: {$ref: "#/components/schemas/Time"}
        tables:
          type: object
          required: [uphill, downhill, bridge, routing]
          properties:
            uphill: &table {type: array, items: {$ref: "#/components/schemas/Entry"}}
            downhill: *table
            bridge: *table
            routing: *table
        identity: {type: string}
        channels: {type: array, items: {$ref: "#/components/schemas/Channel"}}
        policy:
          type: object
          required: [file, profiles]
          properties:
            file: {type: string}
            profiles: {$ref: "#/components/schemas/Strings"}
            error: {type: string, description: What is wrong with the file. An earlier version is then in force}
        servers:
          type: array
          items: {type: object, required: [address, published], properties: {address: {type: string}, published: {type: boolean}, reason: {type: string}}}
        choices: {type: array, items: {$ref: "#/components/schemas/Choice"}}
        zones: {type: array, items: {$ref: "#/components/schemas/Zone"}}
    ExposureRule:
      type: object
      required: [port]
      properties:
        port: {type: string, description: "As in 443, tcp/22 or udp/5000-5100"}
        from: {$ref: "#/components/schemas/Strings"}
        through: {$ref: "#/components/schemas/Strings"}
        gamma: {type: number, minimum: 0, maximum: 1}
        block: {type: boolean}
        prefixes: {type: array, readOnly: true, description: What it now admits, items: {type: string}}
        configured: {type: boolean, readOnly: true, description: It is in the agent's file}
    Exposure:
      type: object
      required: [closed, rules, chains]
      properties:
        closed: {type: boolean, description: Ports with no rule are refused}
        rules: {type: array, items: {$ref: "#/components/schemas/ExposureRule"}}
        chains:
          type: array
          description: Those on which something is announced
          items:
            type: object
            required: [prefix, path, entries, borders]
            properties:
              prefix: {type: string}
              path: {$ref: "#/components/schemas/Path"}
              peer: {type: string}
              entries: {type: integer}
              borders:
                type: array
                description: From the bottom up
                items:
                  type: object
                  required: [domain, outcome]
                  properties: {domain: {type: string}, outcome: {$ref: "#/components/schemas/Outcome"}, reason: {type: string}}
        warnings: {$ref: "#/components/schemas/Strings"}
    Outcome: {type: string, description: An announcement that has passed a quota is aggregated, enum: [enforced, aggregated, rejected]}
    SharedLink:
      type: object
      required: [interface, rate, queues]
      properties:
        interface: {type: string}
        to: {type: string, description: The neighbour or the host at its far end. The LAN has none}
        rate: {type: integer, description: In bits a second}
        problem: {type: string}
        queues:
          type: array
          items:
            type: object
            required: [kind, sent_bytes, dropped_packets, waiting_bytes]
            properties:
              kind: {type: string, enum: [control, neighbour, domain, host, border, rest], description: "The last three are parts of the domain's, and are listed once they have had a packet"}
              name: {type: string}
              block: {type: integer}
              share: {type: integer}
              assured: {type: integer, description: "What it gets while all are sending, in bits a second"}
              sent_bytes: {type: integer}
              dropped_packets: {type: integer}
              waiting_bytes: {type: integer}
    Address:
      type: object
      required: [address, prefix, path, hops, cost, mtu, state]
      properties:
        address: {type: string}
        prefix: {type: string}
        path: {$ref: "#/components/schemas/Path"}
        peer: {type: string}
        hops:
          type: array
          description: Each domain of the path, and the link above it
          items:
            type: object
            required: [mtu]
            properties:
              tags: {$ref: "#/components/schemas/Strings"}
              risk: {type: integer}
              cost: {type: integer}
              draining: {type: boolean}
              mtu: {type: integer}
              link_tags: {$ref: "#/components/schemas/Strings"}
        expires: {$ref: "#/components/schemas/Time"}
        cost: {type: integer}
        mtu: {type: integer}
        tags: {$ref: "#/components/schemas/Strings"}
        state: {$ref: "#/components/schemas/State"}
        verified: {type: boolean, description: Every domain of the chain has signed its part}
        unverified: {type: string, description: "Why not, on a node that has roots"}
    Trust:
      type: object
      required: [roots, revoked]
      properties:
        roots: {$ref: "#/components/schemas/Strings"}
        revoked: {type: integer, description: How many certificates the roots have revoked}
        serial: {type: string, description: Of a border's own certificate}
        expires: {$ref: "#/components/schemas/Time"}
        warnings: {$ref: "#/components/schemas/Strings"}
        rejected:
          type: array
          items:
            type: object
            required: [from, reason, count, last]
            properties:
              from: {type: string, description: "A neighbour; on a host, border or peers"}
              reason: {type: string, enum: [unsigned, unknown_root, forged, revoked, expired, replayed]}
              count: {type: integer, description: Since the daemon started}
              last: {type: string}
    Neighbour:
      type: object
      required: [name, relationship, interface, state]
      properties:
        name: {type: string}
        relationship: {type: string, enum: [provider, customer, peer, core, border]}
        interface: {type: string}
        state: {$ref: "#/components/schemas/State"}
        reason: {type: string}
        slot: {type: integer}
        prefixes: {$ref: "#/components/schemas/Strings"}
        ends: {$ref: "#/components/schemas/Time"}
        draining: {type: boolean}
        router: {type: string, description: "Another of the domain's routers, if the neighbour is that one's"}
    Counter:
      type: object
      required: [customer, chain, since, sent_packets, sent_bytes, received_packets, received_bytes]
      properties:
        customer: {type: string}
        chain: {type: string, description: "From the top down, as B1>R2, or for a peering as R3=R2"}
        prefix: {type: string, description: "The customer's, while it holds one"}
        since: {$ref: "#/components/schemas/Time"}
        sent_packets: {type: integer}
        sent_bytes: {type: integer}
        received_packets: {type: integer}
        received_bytes: {type: integer}
    InteriorProperties: {type: object, additionalProperties: {description: "A number, a boolean or text"}}
    Interior:
      type: object
      required: [router, ready, routers, links, interfaces, rejected]
      properties:
        router: {type: string}
        ready: {type: boolean, description: It has synchronised with its neighbours}
        configuration: {type: integer, description: "The serial of the operator's, if there is one"}
        warnings: {type: array, items: {type: string}}
        routers:
          type: array
          items:
            type: object
            required: [name, reachable]
            properties:
              name: {type: string, description: "A LAN has that of its designated router and interface, as in a/eth0"}
              network: {type: boolean, description: It is a LAN}
              reachable: {type: boolean}
              interface: {type: string, description: That of the shortest path}
              properties: {$ref: "#/components/schemas/InteriorProperties"}
              authority: {type: string}
              advertisements: {type: integer}
              buffered_bytes: {type: integer}
              buffer_bytes: {type: integer}
        links:
          type: array
          items:
            type: object
            required: [from, to]
            properties:
              from: {type: string}
              to: {type: string}
              interface: {type: string}
              properties: {$ref: "#/components/schemas/InteriorProperties"}
        interfaces:
          type: array
          items:
            type: object
            required: [name, up, adjacencies]
            properties:
              name: {type: string}
              up: {type: boolean, description: It has a carrier and a link-local address}
              shared: {type: boolean}
              designated: {type: string}
              backup: {type: string}
              adjacencies:
                type: array
                items:
                  type: object
                  required: [router, state]
                  properties:
                    router: {type: string}
                    address: {type: string}
                    state: {type: string, enum: [up, synchronising, restarting, send_only, receive_only, damped, down]}
                    rtt_ms: {type: number}
                    reason: {type: string, description: Why its last session ended}
        rejected:
          type: array
          items:
            type: object
            required: [from, reason, count, last]
            properties:
              from: {type: string, description: "An adjacent router, or an interface"}
              reason: {type: string, enum: [unsigned, unknown_root, forged, revoked, expired, replayed, forbidden, over_share, mismatched, malformed]}
              count: {type: integer}
              last: {type: string}
    Endpoints: {type: array, maxItems: 8, items: {type: string, description: "An address or a name, with or without a port"}}
    Tunnel:
      type: object
      required: [name, relationship, state]
      properties:
        name: {type: string}
        relationship: {type: string, enum: [provider, customer, peer, host], description: What the other end is to us}
        state: {type: string, enum: [up, down, invited, ended]}
        reason: {type: string, description: Why it is down}
        interface: {type: string}
        addresses: {$ref: "#/components/schemas/Endpoints"}
        remote: {type: string, description: Where the other end now is}
        since: {$ref: "#/components/schemas/Time"}
        rtt_ms: {type: number}
        expires: {$ref: "#/components/schemas/Time"}
        loss_limit: {type: integer, description: In per cent. Only a protected tunnel has one}
        protection:
          type: object
          required: [loss, bundles, buffered_bytes, dropped_packets, held_packets]
          properties:
            loss: {type: number, description: "The path's, in per cent, in the worse direction"}
            bundles: {type: integer}
            buffered_bytes: {type: integer}
            dropped_packets: {type: integer, description: "They found their bundle's buffer full, or went stale in it"}
            held_packets: {type: integer, description: "They came, and waited for the next link"}
    Change:
      type: object
      required: [key]
      properties:
        key: {type: string}
        from: {type: string}
        to: {type: string}
        needs_restart: {type: boolean}
        effect: {type: string, description: What customers notice}
    Entry:
      type: object
      required: [prefix, next_hop, action]
      properties:
        prefix: {type: string}
        next_hop: {type: string, description: "A neighbour's name, or else the action"}
        action: {type: string, enum: [forward, self, blackhole, bridge, routing]}
        down: {type: boolean}
    Channel:
      type: object
      required: [name, number, ours, paths]
      properties:
        name: {type: string}
        identity: {type: string}
        number: {type: integer}
        ours: {type: boolean, description: This host opened it}
        profile: {type: string}
        rule: {$ref: "#/components/schemas/Rule"}
        paths: {type: array, description: Two in redundant mode, items: {$ref: "#/components/schemas/Path"}}
        mtu: {type: integer}
        in_udp: {type: boolean, description: The agent carries its packets}
        refused: *refused
        sealed: {type: boolean}
        problem: {type: string}
    Zone:
      type: object
      required: [name, serial, names]
      properties: {name: {type: string}, serial: {type: integer}, names: {type: integer}, secondary: {type: boolean}, signed: {type: boolean}, problem: {type: string}}
    DS:
      type: object
      required: [zone, key_tag, algorithm, digest_type, digest, record]
      properties:
        zone: {type: string}
        key_tag: {type: integer}
        algorithm: {type: integer}
        digest_type: {type: integer}
        digest: {type: string, description: In hexadecimal}
        record: {type: string, description: "All of it, as a line of a master file"}
    Event:
      type: object
      required: [time, type]
      properties:
        time: {$ref: "#/components/schemas/Time"}
        type:
          type: string
          description: route is a move, reach the failure of the last route or its end, blocked a rule that leaves none, refused a peer's refusal of a port, and exposure news of this host's own rules
          enum: [neighbour, addresses, route, reach, blocked, refused, exposure, policy, update]
        name: {type: string}
        profile: {type: string}
        state: {type: string}
        path: {$ref: "#/components/schemas/Path"}
        cause: &cause {type: string, enum: [tipp, icmp, timeout, choice, recovery, addresses, peer, drain, data]}
        reason: {type: string}
    Ping:
      type: object
      required: [type, at_ms]
      properties:
        type: {type: string, enum: [route, reply, lost, error]}
        at_ms: {type: number, description: Since the ping began}
        seq: {type: integer}
        path: {$ref: "#/components/schemas/Path"}
        src: {type: string}
        dst: {type: string}
        rtt_ms: {type: number}
        cause: *cause
        reason: {type: string}
        after_ms: {type: number, description: From the first unanswered request to a change of route}
    Trace:
      type: object
      required: [name, path, src, dst, hops, reached]
      properties:
        name: {type: string}
        path: {$ref: "#/components/schemas/Path"}
        src: {type: string}
        dst: {type: string}
        hops:
          type: array
          items:
            type: object
            required: [hop]
            properties: {hop: {type: integer}, address: {type: string}, domain: {type: string}, rtt_ms: {type: number}, error: {type: string}}
        reached: {type: boolean}
    Lookup:
      type: object
      required: [src, dst, steps, next_hop, result, ingress]
      properties:
        src: {type: string}
        dst: {type: string}
        steps:
          type: array
          items:
            type: object
            required: [table, address, text]
            properties:
              table: {type: string, enum: [downhill, uphill, bridge, routing]}
              address: {type: string}
              entry: {$ref: "#/components/schemas/Entry"}
              text: {type: string}
        next_hop: {type: string, description: "A neighbour's name, or self, blackhole or none"}
        result: {type: string}
        ingress: {type: string, description: Where such a packet may come from}
    Names:
      type: object
      required: [zone, total, names]
      properties:
        zone: {type: string}
        total: {type: integer}
        names:
          type: array
          items:
            type: object
            required: [name, records]
            properties:
              name: {type: string}
              more: {type: integer, description: How many records are past the first 100}
              records:
                type: array
                items:
                  type: object
                  required: [type, ttl, data]
                  properties:
                    type: {type: string}
                    ttl: {type: integer}
                    data: {type: string}
                    lease_ends: {$ref: "#/components/schemas/Time"}
                    segment: {$ref: "#/components/schemas/Segment"}
    Internet:
      type: object
      required: [nodes, links]
      properties:
        nodes:
          type: array
          items:
            type: object
            required: [name, kind]
            properties:
              name: {type: string}
              kind: {type: string, enum: [domain, host, nrls]}
              core: {type: boolean}
              full_name: {type: string}
              blackhole: {type: boolean}
              does: {type: string, description: "What a lab's blackhole does, in words"}
              stopped: {type: boolean}
        links:
          type: array
          items:
            type: object
            required: [a, b, kind]
            properties:
              a: {type: string, description: "The provider of a transit link, and the domain of a LAN"}
              b: {type: string}
              kind: {type: string, enum: [transit, peering, core, lan]}
              fault: {type: string, enum: [cut, silent]}
    Networks:
      type: object
      required: [domains, total, networks]
      properties:
        domains: {type: integer, description: In the file}
        total: {type: integer, description: That match}
        networks:
          type: array
          items:
            type: object
            required: [name, core, providers, customers, peers]
            properties: {name: {type: string}, core: {type: boolean}, providers: {type: integer}, customers: {type: integer}, peers: {type: integer}}
    SignedOrder: {type: object, properties: {signed: {type: string, format: byte, description: Missing before the first}}}
    Stage: {type: string, enum: [behind, loading, loaded, advertising, ready, changing, running, failed]}
    Program:
      type: object
      required: [name, digest, classes]
      properties:
        name: {type: string}
        digest: {type: string}
        applets: {$ref: "#/components/schemas/Strings"}
        classes:
          type: array
          items:
            type: object
            required: [name, instance, filters]
            properties:
              name: {type: string}
              instance: {type: string}
              filters: {$ref: "#/components/schemas/Strings"}
              module: {type: string, description: Its hash. Missing for the built-in algorithm}
              fallen_back: {type: boolean, description: "It takes the shortest path, since some router has no table for it"}
    Rollout:
      type: object
      required: [router, routers, links]
      properties:
        router: {type: string, description: The one that answers}
        running: {$ref: "#/components/schemas/Program"}
        next: {$ref: "#/components/schemas/Program"}
        advertised: {type: boolean, description: Of the next}
        previous: {type: string, description: The program that a roll-back returns to}
        obstacles: {$ref: "#/components/schemas/Strings"}
        lans: {$ref: "#/components/schemas/Strings"}
        routers:
          type: array
          items:
            type: object
            required: [name]
            properties:
              name: {type: string}
              running: {$ref: "#/components/schemas/Stage"}
              next: {$ref: "#/components/schemas/Stage"}
              problems: {$ref: "#/components/schemas/Strings"}
        links:
          type: array
          items:
            type: object
            required: [from, to]
            properties: {from: {type: string}, to: {type: string}, properties: {type: object, additionalProperties: {}}}
    ClassTables:
      type: object
      required: [program, classes]
      properties:
        program: {type: string}
        missing: {$ref: "#/components/schemas/Strings"}
        classes:
          type: array
          items:
            type: object
            required: [name, next]
            properties:
              name: {type: string}
              next:
                description: The next router, by router and then by destination
                type: object
                additionalProperties: {type: object, additionalProperties: {type: string}}
              loops:
                description: One for each destination, and 8 at most
                type: array
                items: {type: object, required: [to, routers], properties: {to: {type: string}, routers: {$ref: "#/components/schemas/Strings"}}}
    Weak:
      type: object
      required: [links, domains]
      properties: {links: {type: array, items: {$ref: "#/components/schemas/Link"}}, domains: {$ref: "#/components/schemas/Strings"}}
    Explanation:
      type: object
      required: [domain, segments, core, up_graph, single_points_of_failure, unavoidable, global_chains, all_chains]
      properties:
        domain: {type: string}
        segments:
          type: array
          items:
            type: object
            required: [prefix, path, peering]
            properties: {prefix: {type: string}, path: {$ref: "#/components/schemas/Path"}, peering: {type: boolean}, peer: {type: string}}
        core: {type: boolean}
        problem: {type: string}
        only_counted: {type: string}
        up_graph:
          type: array
          items:
            type: object
            required: [from, to, peering, segments]
            properties: {from: {type: string}, to: {type: string}, peering: {type: boolean}, segments: {type: integer}}
        single_points_of_failure: {$ref: "#/components/schemas/Weak"}
        unavoidable: {$ref: "#/components/schemas/Weak"}
        global_chains: {type: integer}
        all_chains: {type: integer}
