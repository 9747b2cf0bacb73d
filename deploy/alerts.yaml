# Prometheus rules for borders that are scraped at their "monitor" address, as the job "nira".
groups:
  - name: nira-border
    rules:
      - alert: NiraBorderAbsent
        expr: up{job="nira"} == 0
        for: 1m
        annotations: {summary: "The daemon is away. Its neighbours drop its links when restart_grace ends."}
      - alert: NiraBorderNotReady
        expr: nira_border_ready == 0
        for: 1m
        annotations: {summary: "Customers cannot reach the Core. /ready says why."}
      - alert: NiraBorderUnhealthy
        expr: nira_border_healthy == 0
        for: 5m
        annotations: {summary: "A reload, the disk or the kernel has failed. /health says which."}
      - alert: NiraUpstreamDown
        expr: nira_border_neighbour_up{relationship!="customer"} == 0 unless nira_border_neighbour_draining == 1
        for: 1m
        annotations: {summary: "The link to {{ $labels.neighbour }} is down."}
      - alert: NiraLinkTroubled
        expr: nira_border_neighbour_troubled == 1 and nira_border_neighbour_up == 1
        for: 10m
        annotations: {summary: "The link to {{ $labels.neighbour }} works, but nira status gives a reason."}
      - alert: NiraDrainForgotten
        expr: nira_border_neighbour_draining == 1
        for: 1d
        annotations: {summary: "The link to {{ $labels.neighbour }} has been draining for a day."}
      - alert: NiraSlotsRunningOut
        expr: nira_border_free_slots < 10
        annotations: {summary: "There is room for {{ $value }} more customers."}
      - alert: NiraXDPFallback
        expr: nira_border_xdp_fallbacks > 0
        for: 10m
        annotations: {summary: "The kernel is forwarding in place of XDP. nira status says why."}
      - alert: NiraPacketsRefused
        expr: rate(nira_border_dropped_packets_total[5m]) > 1000
        for: 10m
        annotations: {summary: "Many packets are dropped as {{ $labels.reason }}."}
      - alert: NiraStatementsRejected
        expr: increase(nira_trust_rejections_total[15m]) > 0
        annotations: {summary: "A neighbour sends statements that are not believed. nira status says who, and why."}
      - alert: NiraClockOrCertificate
        expr: nira_trust_warnings > 0
        for: 10m
        annotations: {summary: "A clock is wrong, or the certificate is near its end. nira status says which."}
