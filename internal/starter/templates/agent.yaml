# The agent of one host. "nira check FILE" validates this file, and a restart applies it.
# A relative path is relative to this file. configuration.md in the manual has every key.

# The name under which others find this host.
name: {{.Name}}

# The host's identity comes from this key.
key_file: agent.pem

# Where a nira border is. Without it, the agent uses the machine's ordinary uplinks.
{{if .Interface}}interface: {{printf "%q" .Interface}}{{else}}#interface: eth0{{end}}

{{if not .Interface -}}
# Each uplink is named for its interface, unless it has a label. A metered one is kept for failures.
#uplinks:
#  - {interface: eth0, label: Fibre}
#  - {interface: wwan0, metered: true}

{{end -}}
# Domains or uplinks to use ahead of others, best first.
#prefer: [Fibre]

# Who may reach each service. "nira expose" adds to these.
#expose:
#  closed: true
#  services: [{port: tcp/22}]

nrls:
  # Any DNS servers that have the name's zone, and take signed updates.
{{- if .Servers}}
  servers: [{{range $i, $s := .Servers}}{{if $i}}, {{end}}{{printf "%q" $s}}{{end}}]
{{- else}}
  servers: ["2001:db8::53"] # an example: put yours here
{{- end}}
  # It signs the updates. Each server needs a copy.
  key_file: tsig.key
  # If the zone is signed, add trust_anchor, with the name of a file that has its DS record.

resolver:
  # Programs that ask here get addresses whose connections outlive a route's failure.
  listen: ["::1"]
  # Who answers for other names. Without it, the other servers in /etc/resolv.conf do.
  #upstream: ["2001:db8:1::53"]
