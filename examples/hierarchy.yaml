# Three levels of names. The top zone's servers are in the Core, a provider serves
# the next, and its customer the last.
zone: nira.test
zones:
  - {name: r3.nira.test, domain: R3}
  - {name: n3.r3.nira.test, domain: N3}
domains:
  B1: {core: true}
  B2: {core: true}
  R1: {providers: [B1]}
  R2: {providers: [B1], peers: [R3]}
  R3: {providers: [B1, B2]}
  N1: {providers: [R1, R2]}
  N3: {providers: [R3]}
hosts:
  bob: {domain: N1}
  alice: {domain: N3, zone: n3.r3.nira.test}
