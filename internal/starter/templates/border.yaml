# The border of one domain. "nira check FILE" validates this file, and "nira reload" applies it.
# A relative path is relative to this file. configuration.md in the manual has every key.

# The name that neighbours know, and that hosts see in their routes.
domain: {{printf "%q" .Name}}

# Its public half, for the neighbours, is {{.Key}}
key_file: border.pem

# The interface of the domain's own hosts.
{{if .Interface}}lan: {{printf "%q" .Interface}}{{else}}#lan: eth0{{end}}

# Room for 255 customers. Another width renumbers them all, so choose before the first.
slot_bits: 8

# The risk of crossing this domain, which hosts may weigh against the cost of links.
#risk: 0

# Prometheus metrics, /health and /ready.
#monitor: "[::1]:9472"

# Publishes the domain's prefixes, so that hosts elsewhere can name it in "nira expose --from".
# Make the key with "nira keys create --tsig NAME FILE", and give each server a copy.
#nrls: {name: acme.example.org, servers: ["2001:db8::53"], key_file: domain.key}

# Only for a domain that has a global prefix of its own, and no provider.
#core: {prefix: "3fff:a::/32", as: 65001}

# Each is a provider, a customer or a peer, with its link-local address, and the key
# that "nira keys show" prints there.
#neighbours:
#  - name: Upstream
#    relationship: provider
#    interface: eth1
#    address: fe80::1
#    key: jCaIxbWFnS/AvgfBb1weowpk0G22ro+SyEMH9CoxrKo=
