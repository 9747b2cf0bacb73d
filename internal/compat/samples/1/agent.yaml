name: bob.nira.test
interface: eth0
key_file: key.pem
data: .
socket: sock
border: N1
trust:
  roots: roots.pem
nrls:
  servers:
  - "[3fff:1::53]:53"
  - "[3fff:1::54]:53"
  key_file: tsig.key
  trust_anchor: anchor
resolver:
  listen:
  - "[::1]:53"
  - 127.0.0.1:53
  resolv_conf: resolv.conf
