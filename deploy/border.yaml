# A regional provider, with one provider, one peer and one customer.
domain: R2
key_file: border.pem # nira keys create /etc/nira/border.pem
lan: eth0
slot_bits: 8
neighbours:
  - name: B1
    relationship: provider
    interface: eth1
    address: fe80::1
    key: jCaIxbWFnS/AvgfBb1weowpk0G22ro+SyEMH9CoxrKo=
  - name: R3
    relationship: peer
    interface: eth2
    address: fe80::1
    key: cx7OsTCCv91tcsBTVAnK+kFnwDBfoVd1bYGyYPhdwpk=
  - name: N1
    relationship: customer
    interface: eth3
    address: fe80::2
    key: fZ7wg+4nju1dSwVsGD6k2unE1VajbAkZmMpF+7C4LME=
    cost: 5
    tags: [fibre]
