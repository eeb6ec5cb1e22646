groups:
  - name: linkadapt
    rules:
      - alert: LinkadaptDown
        expr: >
          up{job="linkadapt"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The replica cannot be scraped.
      - alert: LinkadaptBlerAbovePromise
        expr: >
          sum by (instance) (rate(linkadapt_feedback_total{outcome="nack"}[5m]))
          - sum by (instance) (rate(linkadapt_unmendable_nacks_total[5m]))
          > 1.5 * sum by (instance) (rate(linkadapt_promised_nacks_total[5m])) + 0.1
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: Half as many blocks again fail as were promised.
      - alert: LinkadaptLostBlocks
        expr: >
          sum by (instance) (rate(linkadapt_unmendable_nacks_total[5m]))
          / sum by (instance) (rate(linkadapt_feedback_total[5m])) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Over 5% of blocks are lost whatever their MCS.
      - alert: LinkadaptSlow
        expr: >
          sum by (instance) (rate(linkadapt_call_duration_seconds_bucket{method=~"SelectMcs|StreamSlots", le="0.002"}[5m]))
          / sum by (instance) (rate(linkadapt_call_duration_seconds_count{method=~"SelectMcs|StreamSlots"}[5m])) < 0.99
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Over 1% of decisions take more than 2 ms in the server.
      - alert: LinkadaptOffsetsLow
        expr: >
          sum by (instance) (rate(linkadapt_offset_db_bucket{le=~"-4(.0)?"}[5m]))
          / sum by (instance) (rate(linkadapt_offset_db_bucket{le="+Inf"}[5m])) > 0.5
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The receiver is over 4 dB worse than its model, or the estimates are off.
      - alert: LinkadaptUnmetTargets
        expr: >
          sum by (instance) (rate(linkadapt_unmet_targets_total[5m]))
          / sum by (instance) (rate(linkadapt_grants_total[5m])) > 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Over 10% of grants cannot meet their target at any allowed MCS.
      - alert: LinkadaptOutOfRange
        expr: >
          sum by (instance) (rate(linkadapt_out_of_range_total[5m]))
          / sum by (instance) (rate(linkadapt_decisions_total[5m])) > 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Many channels are outside the training range. Check the noise power's scale.
      - alert: LinkadaptShedding
        expr: >
          sum by (instance) (rate(linkadapt_shed_total[5m])) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Calls, streams or groups are being shed.
      - alert: LinkadaptInternalErrors
        expr: >
          sum by (instance) (rate(linkadapt_calls_total{code="INTERNAL"}[5m])) > 0
          or sum by (instance) (rate(linkadapt_part_errors_total{code="INTERNAL"}[5m])) > 0
        labels: {severity: critical}
        annotations:
          summary: Calls or groups fail for a fault of the server's.
      - alert: LinkadaptReloadFailed
        expr: >
          sum by (instance) (increase(linkadapt_reloads_total{result="failed"}[30m])) > 0
        labels: {severity: warning}
        annotations:
          summary: A bundle was refused, and the old one still serves.
      - alert: LinkadaptNearLimit
        expr: >
          linkadapt_limit{of="cells"} * 0.9 < ignoring(of) linkadapt_cells
          or linkadapt_limit{of="ues"} * 0.9 < ignoring(of) linkadapt_ues
          or linkadapt_limit{of="srs_bytes"} * 0.9 < ignoring(of) linkadapt_srs_bytes
          or linkadapt_limit{of="streams"} * 0.9 < ignoring(of) linkadapt_streams
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: State or streams are at 90% of their limit.
