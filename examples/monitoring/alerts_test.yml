# promtool test rules alerts_test.yml
# Each case has a series that must raise the alert, and a near miss that must not.
rule_files: [alerts.yml]
evaluation_interval: 30s

tests:
  - interval: 30s
    input_series:
      - { series: 'up{job="pcn", instance="west"}', values: "1 0x9" }
      - { series: 'up{job="pcn", instance="restarted"}', values: "1 1 1 0 1x6" }
      - { series: 'up{job="other", instance="west"}', values: "0x10" }
      - { series: 'pcn_link_state{link="wan", state="waiting"}', values: "1x10" }
      - { series: 'pcn_link_state{link="lan", state="waiting"}', values: "0x10" }
      - { series: 'pcn_link_state{link="lan", state="attached"}', values: "1x10" }
      - { series: 'pcn_peer_state{peer="east", state="unknown"}', values: "1x10" }
      - { series: 'pcn_peer_state{peer="north", state="unknown"}', values: "0x10" }
      - { series: 'pcn_peer_state{peer="north", state="block"}', values: "1x10" }
      - { series: 'pcn_alarm_active{kind="peer_mismatch", subject="east"}', values: "1x10" }
      - { series: 'pcn_alarm_active{kind="peer_lost", subject="east"}', values: "1x10" }
      - { series: 'pcn_alarm_active{kind="path_loss", subject="north"}', values: "1x10" }
      - { series: 'pcn_peer_loss_ratio{peer="north"}', values: "0.55x10" }
      - { series: 'pcn_peer_loss_ratio{peer="east"}', values: "0.01x10" }
      - { series: 'pcn_protection_state{instance="west", state="not_protecting"}', values: "1x10" }
      - { series: 'pcn_protection_state{instance="full", state="not_protecting"}', values: "0x10" }
      - { series: 'pcn_protection_state{instance="full", state="refusing"}', values: "1x10" }
    alert_rule_test:
      - alertname: PcnPathLoss
        eval_time: 30s
        exp_alerts:
          - exp_labels: { severity: critical, peer: north }
            exp_annotations:
              summary: 55% of the traffic to north does not arrive as PCN traffic.
      - alertname: PcnNotProtecting
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: critical, instance: west, state: not_protecting }
            exp_annotations:
              summary: west does not protect every call. The first line of pcn status says why.
      - alertname: PcndDown
        eval_time: 90s
        exp_alerts:
          - exp_labels: { severity: critical, job: pcn, instance: west }
            exp_annotations:
              summary: pcnd on west does not answer. Marking goes on, but an edge admits no flows.
      - alertname: PcnLinkNotMetered
        eval_time: 1m
        exp_alerts:
          - exp_labels: { severity: critical, link: wan, state: waiting }
            exp_annotations:
              summary: Link wan is waiting, so nothing marks it. See pcn link show.
      - alertname: PcnPeerLost
        eval_time: 1m
        exp_alerts:
          - exp_labels: { severity: critical, peer: east, state: unknown }
            exp_annotations:
              summary: Peer east sends no reports, so new flows to it are refused.
      - alertname: PcnAlarm
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: warning, kind: peer_mismatch, subject: east }
            exp_annotations:
              summary: Alarm peer_mismatch on east. pcn status gives the cause and the fix.

  - interval: 30s
    input_series:
      - { series: 'pcn_link_bytes_total{link="wan", outcome="unchanged"}', values: "0+27000x50" }
      - { series: 'pcn_link_bytes_total{link="wan", outcome="threshold_marked"}', values: "0+1500x50" }
      - { series: 'pcn_meter_rate_bytes_per_second{link="wan", meter="threshold"}', values: "1000x50" }
      - { series: 'pcn_meter_rate_bytes_per_second{link="wan", meter="excess"}', values: "2000x50" }
      - { series: 'pcn_link_bytes_total{link="lan", outcome="unchanged"}', values: "0+24000x50" }
      - { series: 'pcn_link_bytes_total{link="lan", outcome="other"}', values: "0+90000x50" }
      - { series: 'pcn_meter_rate_bytes_per_second{link="lan", meter="threshold"}', values: "1000x50" }
      - { series: 'pcn_peer_blocked_seconds_total{peer="east"}', values: "0+15x50" }
      - { series: 'pcn_peer_blocked_seconds_total{peer="north"}', values: "0+1x50" }
    alert_rule_test:
      - alertname: PcnLinkNearThreshold
        eval_time: 25m
        exp_alerts:
          - exp_labels: { severity: warning, link: wan }
            exp_annotations:
              summary: Link wan carries 95% of its threshold rate.
      - alertname: PcnPeerOftenBlocked
        eval_time: 25m
        exp_alerts:
          - exp_labels: { severity: warning, peer: east }
            exp_annotations:
              summary: Admission to east is blocked 50% of the time.

  - interval: 30s
    input_series:
      - { series: 'pcn_link_packets_total{link="wan", outcome="excess_marked"}', values: "0+600x30" }
      - { series: 'pcn_link_packets_total{link="relieved", outcome="excess_marked"}', values: "0x6 900x23" }
      - { series: 'pcn_link_packets_total{instance="sm", link="wan", outcome="excess_marked"}', values: "0+9x30" }
      - { series: 'pcn_node_info{instance="sm", behaviour="sm"}', values: "1x30" }
      - { series: 'pcn_link_packets_total{link="wan", outcome="dropped"}', values: "0+300x30" }
      - { series: 'pcn_link_packets_total{link="relieved", outcome="dropped"}', values: "0x6 50x23" }
      - { series: 'pcn_link_packets_total{link="watched", outcome="excess_marked"}', values: "0+600x30" }
      - { series: 'pcn_link_packets_total{link="watched", outcome="dropped"}', values: "0+300x30" }
      - { series: 'pcn_link_watching{link="watched"}', values: "1x30" }
      - { series: 'pcn_link_watching{link="wan"}', values: "0x30" }
      - { series: 'pcn_peer_termination_rounds_total{peer="east"}', values: "0x6 2x23" }
      - { series: 'pcn_peer_termination_rounds_total{peer="restarted"}', values: "5x6 0x23" }
    alert_rule_test:
      - alertname: PcnLinkOverloaded
        eval_time: 4m
        exp_alerts:
          - exp_labels: { severity: critical, link: wan, outcome: excess_marked }
            exp_annotations:
              summary: Link wan stays above its excess rate. Check that the edges terminate flows.
      - alertname: PcnLinkDropping
        eval_time: 4m
        exp_alerts:
          - exp_labels: { severity: critical, link: wan, outcome: dropped }
            exp_annotations:
              summary: Link wan drops 10 PCN packets a second.
      - alertname: PcnFlowsTerminated
        eval_time: 4m
        exp_alerts:
          - exp_labels: { severity: critical, peer: east }
            exp_annotations:
              summary: Flows to east were terminated after an overload. Look for a failed link.
      - alertname: PcnFlowsTerminated
        eval_time: 10m
        exp_alerts: []
