# A name server. "nira check FILE" validates this file, and "nira reload" applies it.
# A relative path is relative to this file. configuration.md in the manual has every key.

# "::" is every address, IPv4's too. Beside another resolver on port 53, such as
# systemd-resolved or an agent's, list the machine's own addresses instead.
listen: ["::"]

# Hosts need no key here: "nira nrls enrol NAME" makes and stores each one's.
zones:
  - name: {{printf "%q" .Name}}
    # The server never writes to it, so edit it at any time.
    file: {{.Name}}.zone
    # Servers that may copy the zone, and are told of each change.
    #secondaries: ["2001:db8:2::53"]
