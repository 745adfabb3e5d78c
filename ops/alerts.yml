# Prometheus rules for a scrape job named thor-stream.
groups:
  - name: thor-stream
    rules:
      - alert: ThorStreamPossibleImpact
        expr: thor_stream_possible_impacts > 0 or thor_stream_leads{kind="impact"} > 0
        labels: {severity: critical}
        annotations:
          summary: An orbit or a lead may hit the Earth, within its uncertainty. It heads the report.

      - alert: ThorStreamDown
        expr: up{job="thor-stream"} == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The daemon does not answer. Alerts are lost once the broker's retention passes them.

      - alert: ThorStreamStuck
        expr: thor_stream_healthy == 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: The daemon is up but cannot work. /health gives the cause.

      - alert: ThorStreamFallingBehind
        expr: thor_stream_lag_messages > 100000 and delta(thor_stream_lag_messages[30m]) >= 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: The backlog is large and is not shrinking.

      - alert: ThorStreamGap
        # Gaps are mostly found at a start, before the first scrape, where increase() would not see them.
        expr: thor_stream_gaps_total > (last_over_time(thor_stream_gaps_total[30d] offset 1h) or thor_stream_gaps_total * 0)
        labels: {severity: warning}
        annotations:
          summary: Messages expired unread, or a topic was deleted, recreated or given up. Replay those nights' files.

      - alert: ThorStreamNightNotLinked
        expr: thor_stream_nights_unlinked > 0
        for: 30h
        labels: {severity: critical}
        annotations:
          summary: A night with detections has had no good run.

      - alert: ThorStreamRunFailing
        expr: thor_stream_run_failures_in_a_row > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: The nightly run has failed and is being retried.

      - alert: ThorStreamNoRunForAWeek
        expr: >-
          thor_stream_last_run_age_seconds > 7 * 86400
          or (thor_stream_runs_total == 0 and last_over_time(thor_stream_runs_total[30d] offset 7d) == 0)
        labels: {severity: warning}
        annotations:
          summary: Unless the weather has been bad, check the topics' names and the cuts.

      - alert: ThorStreamQuarantining
        expr: increase(thor_stream_alerts_total{outcome="quarantined"}[1h]) > 100
        labels: {severity: warning}
        annotations:
          summary: Many packets cannot be used. `thor-stream quarantine list` gives the reasons.

      - alert: ThorStreamEventsNotSent
        expr: thor_stream_events_waiting > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: The broker does not take orbit events. They wait in the store.
