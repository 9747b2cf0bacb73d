profiles:
  calls:
    match: {ports: [udp/5060, udp/10000-20000]}
    order: [latency]
    redundant: true
  backups:
    match: {cgroups: [system.slice/backup.service]}
    order: [cost]
    max_cost: 10
  private: # only for "nira run --profile private"
    avoid: {domains: [R2], tags: [satellite]}
