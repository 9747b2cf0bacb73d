# Figure 2 of the NIRA paper. Bob has five routes to Alice.
zone: nira.test
domains:
  B1: {core: true} # Core domains are fully meshed
  B2: {core: true}
  B3: {core: true}
  B4: {core: true}
  R1: {providers: [B1]}
  R2: {providers: [B1], peers: [R3]} # naming a peering on one side is enough
  R3: {providers: [B1, B2]}
  N1: {providers: [R1, R2]}
  N2: {providers: [R2]}
  N3: {providers: [R3]}
hosts:
  bob: {domain: N1}
  alice: {domain: N3}
