domain: R1
key_file: key.pem
data: .
socket: sock
lan: lan
slot_bits: 4
max_hold_down: 3s
trust:
  roots: roots.pem
  certificate: certificate.pem
nrls:
  name: r1.nira.test
  zone: nira.test
  servers:
  - "[3fff:1::53]:53"
  - "[3fff:1::54]:53"
  key_file: tsig.key
neighbours:
- name: B1
  interface: B1
  address: fe80::1
  relationship: provider
  cost: 1
- name: R2
  interface: R2
  address: fe80::1
  relationship: peer
  cost: 1
- name: N1
  interface: N1
  address: fe80::2
  relationship: customer
  cost: 3
  tags:
  - fibre
- name: N3
  interface: N3
  address: fe80::2
  relationship: customer
  cost: 1
