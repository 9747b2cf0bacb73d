version: 1
profiles:
  calls:
    match: {ports: [udp/5060]}
    order: [latency]
    redundant: true
  private:
    avoid: {domains: [R2], tags: [satellite]}
