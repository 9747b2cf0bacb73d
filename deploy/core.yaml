# The border of a Core domain, with one BGP peer and one customer.
domain: B1
key_file: border.pem
core:
  prefix: 3fff:1::/32
  as: 4200000001
  neighbours:
    - {name: B2, interface: eth1, address: "fe80::2", as: 4200000002}
neighbours:
  - name: R2
    relationship: customer
    interface: eth2
    address: fe80::2
    key: eUKmHL4kYB9KlwA3gTepa8iXINYVzJ9pDLjwubzzchM=
