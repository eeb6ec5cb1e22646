# promtool test rules alerts_test.yml. Each alert must fire for one replica and not for the other.
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - series: 'up{job="linkadapt", instance="bad"}'
        values: 0x30
      - series: 'up{job="linkadapt", instance="good"}'
        values: 1x30
    alert_rule_test:
      - alertname: LinkadaptDown
        eval_time: 25m
        exp_alerts:
          - exp_labels: {instance: bad, severity: critical, job: linkadapt}
            exp_annotations:
              summary: The replica cannot be scraped.
  - interval: 1m
    input_series:
      - series: 'linkadapt_feedback_total{outcome="nack", instance="bad"}'
        values: 0+1800x30
      - series: 'linkadapt_feedback_total{outcome="nack", instance="lossy"}'
        values: 0+1800x30
      - series: 'linkadapt_unmendable_nacks_total{instance="bad"}'
        values: 0+10x30
      - series: 'linkadapt_unmendable_nacks_total{instance="lossy"}'
        values: 0+700x30
      - series: 'linkadapt_promised_nacks_total{instance="bad"}'
        values: 0+1000x30
      - series: 'linkadapt_promised_nacks_total{instance="lossy"}'
        values: 0+1000x30
    alert_rule_test:
      - alertname: LinkadaptBlerAbovePromise
        eval_time: 25m
        exp_alerts:
          - exp_labels: {instance: bad, severity: critical}
            exp_annotations:
              summary: Half as many blocks again fail as were promised.
      - alertname: LinkadaptLostBlocks
        eval_time: 25m
        exp_alerts:
          - exp_labels: {instance: lossy, severity: warning}
            exp_annotations:
              summary: Over 5% of blocks are lost whatever their MCS.
  - interval: 1m
    input_series:
      - series: 'linkadapt_call_duration_seconds_bucket{method="StreamSlots", le="0.002", instance="bad"}'
        values: 0+980x30
      - series: 'linkadapt_call_duration_seconds_bucket{method="StreamSlots", le="0.002", instance="good"}'
        values: 0+995x30
      - series: 'linkadapt_call_duration_seconds_count{method="StreamSlots", instance="bad"}'
        values: 0+1000x30
      - series: 'linkadapt_call_duration_seconds_count{method="StreamSlots", instance="good"}'
        values: 0+1000x30
    alert_rule_test:
      - alertname: LinkadaptSlow
        eval_time: 25m
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations:
              summary: Over 1% of decisions take more than 2 ms in the server.
  - interval: 1m
    input_series:
      - series: 'linkadapt_offset_db_bucket{le="-4.0", instance="bad"}'
        values: 0+600x30
      - series: 'linkadapt_offset_db_bucket{le="-4.0", instance="good"}'
        values: 0+400x30
      - series: 'linkadapt_offset_db_bucket{le="+Inf", instance="bad"}'
        values: 0+1000x30
      - series: 'linkadapt_offset_db_bucket{le="+Inf", instance="good"}'
        values: 0+1000x30
    alert_rule_test:
      - alertname: LinkadaptOffsetsLow
        eval_time: 25m
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations:
              summary: The receiver is over 4 dB worse than its model, or the estimates are off.
  - interval: 1m
    input_series:
      - series: 'linkadapt_unmet_targets_total{instance="bad"}'
        values: 0+150x30
      - series: 'linkadapt_unmet_targets_total{instance="good"}'
        values: 0+50x30
      - series: 'linkadapt_grants_total{instance="bad"}'
        values: 0+1000x30
      - series: 'linkadapt_grants_total{instance="good"}'
        values: 0+1000x30
    alert_rule_test:
      - alertname: LinkadaptUnmetTargets
        eval_time: 25m
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations:
              summary: Over 10% of grants cannot meet their target at any allowed MCS.
  - interval: 1m
    input_series:
      - series: 'linkadapt_out_of_range_total{instance="bad"}'
        values: 0+150x30
      - series: 'linkadapt_out_of_range_total{instance="good"}'
        values: 0+50x30
      - series: 'linkadapt_decisions_total{instance="bad"}'
        values: 0+1000x30
      - series: 'linkadapt_decisions_total{instance="good"}'
        values: 0+1000x30
    alert_rule_test:
      - alertname: LinkadaptOutOfRange
        eval_time: 25m
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations:
              summary: Many channels are outside the training range. Check the noise power's scale.
  - interval: 1m
    input_series:
      - series: 'linkadapt_shed_total{instance="bad"}'
        values: 0+3x30
      - series: 'linkadapt_shed_total{instance="good"}'
        values: 7x30
    alert_rule_test:
      - alertname: LinkadaptShedding
        eval_time: 25m
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations:
              summary: Calls, streams or groups are being shed.
  - interval: 1m
    input_series:
      - series: 'linkadapt_calls_total{code="INTERNAL", instance="bad"}'
        values: 0+3x30
      - series: 'linkadapt_calls_total{code="INTERNAL", instance="good"}'
        values: 7x30
    alert_rule_test:
      - alertname: LinkadaptInternalErrors
        eval_time: 25m
        exp_alerts:
          - exp_labels: {instance: bad, severity: critical}
            exp_annotations:
              summary: Calls or groups fail for a fault of the server's.
  - interval: 1m
    input_series:
      - series: 'linkadapt_reloads_total{result="failed", instance="bad"}'
        values: 0x10 1x20
      - series: 'linkadapt_reloads_total{result="failed", instance="good"}'
        values: 0x30
    alert_rule_test:
      - alertname: LinkadaptReloadFailed
        eval_time: 25m
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations:
              summary: A bundle was refused, and the old one still serves.
  - interval: 1m
    input_series:
      - series: 'linkadapt_limit{of="ues", instance="bad"}'
        values: 100x30
      - series: 'linkadapt_limit{of="ues", instance="good"}'
        values: 100x30
      - series: 'linkadapt_ues{instance="bad"}'
        values: 95x30
      - series: 'linkadapt_ues{instance="good"}'
        values: 80x30
    alert_rule_test:
      - alertname: LinkadaptNearLimit
        eval_time: 25m
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations:
              summary: State or streams are at 90% of their limit.
