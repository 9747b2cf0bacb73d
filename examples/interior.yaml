# The paper's example, with three routers in R2. Try: nira lab cut R2.b R2.c
zone: nira.test
domains:
  B1: {core: true}
  B2: {core: true}
  B3: {core: true}
  B4: {core: true}
  R1: {providers: [B1]}
  R2:
    providers: [B1]
    peers: [R3]
    routers:
      links: [[a, b], [b, c], [a, c]]
      borders: {B1: a, N1: b, N2: b, R3: c}
  R3: {providers: [B1, B2]}
  N1: {providers: [R1, R2]}
  N2: {providers: [R2]}
  N3: {providers: [R3]}
hosts:
  bob: {domain: N1}
  alice: {domain: N3}
