name: bob.nira.test
interface: eth0
key_file: agent.pem # nira keys create /etc/nira/agent.pem
nrls:
  servers: ["3fff:1::53", "3fff:2::53"]
  key_file: tsig.key # nira keys create --tsig bob.nira.test /etc/nira/tsig.key
resolver:
  listen: ["::1"]
  upstream: ["2001:db8::53"]
