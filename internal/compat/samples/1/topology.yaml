version: 1
zone: nira.test
domains:
  B1: {core: true}
  R1: {providers: [B1], peers: [R2]}
  R2:
    providers: [B1]
    routers:
      links: [[a, b]]
      borders: {B1: a, R1: a, N1: b, N2: b}
  N1: {providers: [R1, R2]}
  N2: {providers: [R2]}
  N3: {providers: [R1]}
hosts:
  bob: {domain: N1}
  alice: {domain: N2}
  dave: {domain: N3}
  erin: {domain: R1}
links:
  - {between: [R1, N1], cost: 3, tags: [fibre], mtu: 1400}
