# critical: calls are being ended or refused, or a link is unprotected. warning: capacity or settings need a look.
groups:
  - name: pcn
    rules:
      - alert: PcndDown
        expr: up{job="pcn"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "pcnd on {{ $labels.instance }} does not answer. Marking goes on, but an edge admits no flows."

      - alert: PcnLinkNotMetered
        expr: pcn_link_state{state!="attached"} == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "Link {{ $labels.link }} is {{ $labels.state }}, so nothing marks it. See pcn link show."

      - alert: PcnLinkNearThreshold
        expr: |
          sum without (outcome) (rate(pcn_link_bytes_total{outcome=~"unchanged|.*_marked"}[5m]))
            / ignoring (meter) pcn_meter_rate_bytes_per_second{meter="threshold"} > 0.9
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Link {{ $labels.link }} carries {{ $value | humanizePercentage }} of its threshold rate."

      # Under Single Marking the excess meter is what stops admission, so its marks are no fault.
      - alert: PcnLinkOverloaded
        expr: |
          rate(pcn_link_packets_total{outcome="excess_marked"}[1m]) > 0
            unless on (job, instance) pcn_node_info{behaviour="sm"}
            unless ignoring (outcome) pcn_link_watching == 1
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "Link {{ $labels.link }} stays above its excess rate. Check that the edges terminate flows."

      - alert: PcnLinkDropping
        expr: |
          rate(pcn_link_packets_total{outcome="dropped"}[1m]) > 0
            unless ignoring (outcome) pcn_link_watching == 1
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "Link {{ $labels.link }} drops {{ $value | humanize }} PCN packets a second."

      - alert: PcnPeerLost
        expr: pcn_peer_state{state="unknown"} == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "Peer {{ $labels.peer }} sends no reports, so new flows to it are refused."

      # pcnd has already waited out a passing loss before it raises this alarm.
      - alert: PcnPathLoss
        expr: |
          pcn_peer_loss_ratio and on (job, instance, peer)
            label_replace(pcn_alarm_active{kind="path_loss"}, "peer", "$1", "subject", "(.*)")
        labels: { severity: critical }
        annotations:
          summary: "{{ $value | humanizePercentage }} of the traffic to {{ $labels.peer }} does not arrive as PCN traffic."

      - alert: PcnNotProtecting
        expr: pcn_protection_state{state="not_protecting"} == 1
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not protect every call. The first line of pcn status says why."

      - alert: PcnPeerOftenBlocked
        expr: rate(pcn_peer_blocked_seconds_total[10m]) > 0.1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Admission to {{ $labels.peer }} is blocked {{ $value | humanizePercentage }} of the time."

      - alert: PcnFlowsTerminated
        expr: increase(pcn_peer_termination_rounds_total[5m]) > 0
        labels: { severity: critical }
        annotations:
          summary: "Flows to {{ $labels.peer }} were terminated after an overload. Look for a failed link."

      - alert: PcnAlarm
        expr: pcn_alarm_active{kind!~"peer_lost|path_loss|persistent_marking"}
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "Alarm {{ $labels.kind }} on {{ $labels.subject }}. pcn status gives the cause and the fix."
